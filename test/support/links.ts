import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import Slugger from 'github-slugger';
import { marked, type Token } from 'marked';

function pagesIn(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return /^(\.|node_modules$)/.test(entry.name) ? [] : pagesIn(path);
    return path.endsWith('.md') ? [path] : [];
  });
}

const plainText = (token: Token): string => token.tokens?.map(plainText).join('') ?? token.text ?? '';

/** A page's links, and the anchors that GitHub gives its headings. */
function readPage(path: string) {
  const slugger = new Slugger();
  const links: string[] = [];
  const anchors: string[] = [];
  marked.walkTokens(marked.lexer(readFileSync(path, 'utf8')), (token) => {
    if (token.type === 'heading') anchors.push(slugger.slug(plainText(token)));
    if (token.type === 'link' || token.type === 'image') links.push(token.href);
  });
  return { links, anchors };
}

/** The relative links of the Markdown under `root` that lead to no file there, or to no heading of it. */
export function deadLinks(root: string): string[] {
  const pages = new Map(pagesIn(root).map((path) => [path, readPage(path)]));
  const isAlive = (from: string, link: string) => {
    if (URL.canParse(link)) return true;
    const [file, anchor] = link.split('#').map(decodeURIComponent);
    const path = file ? join(dirname(from), file) : from;
    if (relative(root, path).startsWith('..')) return false;
    return anchor ? pages.get(path)?.anchors.includes(anchor) : existsSync(path);
  };
  return [...pages].flatMap(([path, { links }]) =>
    links.filter((link) => !isAlive(path, link)).map((link) => `${relative(root, path)}: ${link}`),
  );
}
