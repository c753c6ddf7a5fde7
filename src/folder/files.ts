import {
  accessSync,
  constants,
  existsSync,
  mkdirSync,
  readdirSync,
  rmSync,
  statfsSync,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { FolderRefusal } from './faults.js';

/** The files of journals of any name, and what file systems, desktops and git put in an empty folder. */
const EXPECTED =
  /^([\w-]+\.journal(-wal|-shm|-journal|-lock)?|lost\+found|\.DS_Store|\.gitignore|\.gitkeep)$/;
/** Room that new data leaves on the disk, since dropping old records has to write too. */
const RESERVE_BYTES = 16 * 1024 * 1024;
/** On a small disk, the reserve is this share of it. */
const RESERVE_SHARE = 1 / 8;

/**
 * The files of one journal. Nothing here opens them: closing a file ends all of a process's locks on it, those of
 * SQLite included.
 */
export class JournalFiles {
  readonly database: string;
  /** Locked by whoever is opening the database. */
  readonly lock: string;
  /** SQLite's write-ahead log, and its index. */
  readonly #companions: string[];

  constructor(
    readonly folder: string,
    name: string,
  ) {
    this.database = join(folder, `${name}.journal`);
    this.lock = `${this.database}-lock`;
    this.#companions = [`${this.database}-wal`, `${this.database}-shm`];
  }

  /** Makes the folder if need be. One that has the journal may hold anything else too. */
  prepareFolder(): void {
    const { folder, database } = this;
    const { R_OK, W_OK, X_OK } = constants;
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    accessSync(folder, R_OK | W_OK | X_OK);
    if (existsSync(database)) {
      accessSync(database, R_OK | W_OK);
      return;
    }
    const other = readdirSync(folder).find((name) => !EXPECTED.test(name));
    if (other !== undefined)
      throw new FolderRefusal(`${folder} holds other things, such as "${other}"; name a new or empty folder`);
  }

  /** Other processes may still use the companions of a deleted database, so a new one must not share them. */
  removeOrphans(): void {
    if (!existsSync(this.database)) for (const path of this.#companions) rmSync(path, { force: true });
  }

  /** Those of the database and then its companions. An inode's number is not used again while its file is open. */
  inodes(): (string | undefined)[] {
    return [this.database, ...this.#companions]
      .map((path) => statSync(path, { bigint: true, throwIfNoEntry: false }))
      .map((file) => file && `${file.dev}:${file.ino}`);
  }

  /** None of the files has been deleted or replaced since they had these inodes. */
  stillHave(inodes: readonly (string | undefined)[]): boolean {
    return this.inodes().every((inode, i) => inode !== undefined && inode === inodes[i]);
  }

  /** Whether the disk keeps its reserve if the log takes `logBytes` more and the database comes to `databaseBytes`. */
  hasRoom(databaseBytes: number, logBytes: number): boolean {
    const { bavail, blocks, bsize } = statfsSync(this.folder);
    const growth = Math.max(0, databaseBytes - statSync(this.database).size) + logBytes;
    // Some file systems report no size at all.
    return blocks === 0 || bavail * bsize >= growth + Math.min(RESERVE_BYTES, blocks * bsize * RESERVE_SHARE);
  }
}
