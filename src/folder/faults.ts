/** Why a folder cannot be used, in words for an operator. */

import { getSystemErrorMap } from 'node:util';

/** The folder is wrong for this journal, and stays so until somebody acts. A broker does not start on it. */
export class FolderRefusal extends Error {}

/** SQLite's primary result codes. */
export const SQLITE = { busy: 5, readOnly: 8, io: 10, corrupt: 11, full: 13, notDatabase: 26 };

interface FaultCodes {
  /** From SQLite. Its low byte is the primary code. */
  errcode?: number;
  /** From SQLite, the operating system's code behind it. */
  systemErrno?: number;
  /** From `node:fs`. */
  code?: string;
}

export function sqliteCode(error: unknown): number {
  return ((error as FaultCodes).errcode ?? 0) & 0xff;
}

export function diskFull(folder: string): Error {
  return new Error(`the disk that holds ${folder} is full`);
}

/** An error whose message is a phrase that names the cause. */
export function explainFault(error: unknown, folder: string): Error {
  const { systemErrno, code, errcode, message } = error as FaultCodes & Error;
  if (code === undefined && errcode === undefined) return error as Error;
  const system = systemErrno ? getSystemErrorMap().get(-systemErrno)?.[0] : code;
  const sqlite = sqliteCode(error);
  if (sqlite === SQLITE.full || system === 'ENOSPC') return diskFull(folder);
  if (sqlite === SQLITE.busy) return new Error(`another process keeps the journal in ${folder} locked`);
  if (sqlite === SQLITE.notDatabase || sqlite === SQLITE.corrupt)
    return new FolderRefusal(`the journal in ${folder} is damaged, or is not a journal (${message})`);
  if (system === 'EFBIG') return new Error(`a file in ${folder} has reached the limit on the size of files`);
  if (system === 'EEXIST' || system === 'ENOTDIR')
    return new FolderRefusal(`${folder} is a file, or lies below one, and the journal needs a folder`);
  if (system === 'EROFS') return new FolderRefusal(`${folder} is on a read-only file system`);
  if (system === 'EACCES' || system === 'EPERM' || sqlite === SQLITE.readOnly)
    return new FolderRefusal(`this user may not read and write ${folder}`);
  return new Error(`${folder} cannot be used: ${message}${systemErrno ? ` (${system ?? systemErrno})` : ''}`);
}
