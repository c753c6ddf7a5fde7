/** Lists what a build offers, one line for each name, so that a removal shows as a missing line. */

import ts from 'typescript';
import { fixturePath } from './fixtures.js';

/**
 * `entries` are the TypeScript files of the entry points, by the name that a program imports. `errors` are those
 * of the released program against them.
 */
export function inspectTypes(entries) {
  const programFile = fixturePath('program.ts');
  const program = ts.createProgram([programFile, ...Object.values<string>(entries)], {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    types: ['node'],
    paths: Object.fromEntries(Object.entries(entries).map(([name, file]) => [name, [file]])),
  });
  const checker = program.getTypeChecker();
  const isPublic = ({ name, valueDeclaration }) =>
    !/^(#|__)/.test(name) &&
    !(
      valueDeclaration &&
      ts.getCombinedModifierFlags(valueDeclaration) & ts.ModifierFlags.NonPublicAccessibilityModifier
    );
  const membersOf = (type) => {
    if (type.isUnion())
      return type.types.flatMap((each) => (each.isStringLiteral() ? `'${each.value}'` : []));
    if (!type.isClassOrInterface()) return [];
    const isOwn = ({ valueDeclaration }) =>
      !valueDeclaration || !program.isSourceFileDefaultLibrary(valueDeclaration.getSourceFile());
    return type
      .getProperties()
      .filter(isPublic)
      .filter(isOwn)
      .map(({ name }) => name);
  };

  const exportsOf = (file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).flatMap((symbol) => {
      const members = membersOf(checker.getDeclaredTypeOfSymbol(symbol));
      return [symbol.name, ...members.map((member) => `${symbol.name}.${member}`)];
    });
  const source = program.getSourceFile(programFile);
  const errors = program.getSemanticDiagnostics(source).map(({ start, messageText }) => {
    const { line } = source.getLineAndCharacterOfPosition(start);
    return `line ${line + 1}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`;
  });
  const names = Object.entries(entries).map(([name, file]) => [name, exportsOf(file).sort()]);
  return { names: Object.fromEntries(names), errors };
}

export function runtimeExports(module) {
  return Object.entries(module).map(([name, value]) => `${name}: ${typeof value}`);
}

export function commandsIn(help) {
  const section = help.split(/^Commands:$/m)[1].split('\n\n')[0];
  return [...section.matchAll(/^ {2}([a-z]+) /gm)].map(([, name]) => name).filter((name) => name !== 'help');
}

/** Each flag, with `=` if it takes a value, and then its choices and its variable. */
export function flagsIn(help) {
  const options = help.matchAll(/^ {2}(?:-\w, )?(--[\w-]+)( [<[])?(.*(?:\n {3,}.*)*)/gm);
  return [...options].flatMap(([, flag, value, text]) => {
    const choices = /choices:((?:\s+"[^"]*",?)+)/.exec(text)?.[1].match(/[\w-]+/g) ?? [];
    const variable = /env:\s+(\w+)/.exec(text)?.[1];
    return [
      value ? `${flag}=` : flag,
      ...choices.map((choice) => `${flag}=${choice}`),
      ...(variable ? [`${flag} from ${variable}`] : []),
    ];
  });
}

/** Each metric with its type, and each label with its values. */
export async function metricsOf(broker) {
  const text = await (await fetch(new URL('/metrics', broker.url.replace(/^ws/, 'http')))).text();
  const types = [...text.matchAll(/^# TYPE (.*)$/gm)].map(([, line]) => line);
  const labels = [...text.matchAll(/^(\w+)\{(.*)\}/gm)].flatMap(([, name, pairs]) =>
    pairs.split(',').map((pair) => `${name}{${pair}}`),
  );
  return [...types, ...labels];
}
