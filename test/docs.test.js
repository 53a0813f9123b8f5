// The manual's examples are valid, and its links lead somewhere.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { scratchFile } from '#support/files.js';
import { Authority } from '#support/pki.js';
import { pillion } from '#support/process.js';

const PAGES = ['README.md', ...readdirSync('docs').map((name) => `docs/${name}`)]
  .filter((path) => path.endsWith('.md'))
  .map((path) => ({ path, text: readFileSync(path, 'utf8') }));

/** An extension's page names it in a comment. */
const extensionOf = ({ text }) => /^<!-- extension: (\w+) -->$/m.exec(text)?.[1];
/** The manual still describes the extensions that this build leaves out, but their examples and files are not checked. */
const LEFT_OUT = PAGES.map(extensionOf).filter(
  (name) => name !== undefined && !existsSync(`sidecar/extensions/${name}`),
);
const isLeftOut = (file) => LEFT_OUT.some((name) => file.includes(`/extensions/${name}/`));

function examples(language) {
  const fence = RegExp(`^\`\`\`(?:${language})\\n(.*?)\`\`\``, 'gsm');
  const pages = PAGES.filter((page) => !LEFT_OUT.includes(extensionOf(page)));
  const all = pages.flatMap(({ path, text }) =>
    [...text.matchAll(fence)].map(([, code]) => [path, code]),
  );
  if (all.length === 0) throw new Error(`the manual has no ${language}`);
  return all;
}

function anchorsOf(path) {
  const headings = readFileSync(path, 'utf8').match(/(?<=^#+ ).*/gm);
  return headings.map((text) =>
    text
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

test('the YAML examples are valid', async (t) => {
  for (const [path, yaml] of examples('yaml'))
    t.deepEqual((await loadChecked([scratchFile(t, yaml)], 'served')).problems, [], path);
});

test('the haproxy.cfg examples are valid', async (t) => {
  const authority = await Authority.create('ca');
  const { certificateChain, privateKey } = await authority.issue({ names: ['site'] });
  for (const [path, config] of examples('haproxy')) {
    const file = scratchFile(t, `global\n  default-path config\n${config}`, 'haproxy.cfg');
    writeFileSync(join(dirname(file), 'site.pem'), certificateChain + privateKey);
    writeFileSync(join(dirname(file), 'ca.pem'), authority.pem);
    t.deepEqual((await loadChecked([file], 'base')).problems, [], path);
  }
});

test('the commands of the examples have the flags that they are given', async (t) => {
  const helps = new Map();
  for (const [path, script] of examples('sh|console')) {
    for (const [, command, words] of script.matchAll(/\bpillion ([a-z]+) ?([^|&#\n]*)/g)) {
      if (!helps.has(command)) helps.set(command, (await pillion(command, '--help')).stdout);
      t.true(helps.get(command).startsWith(`Usage: pillion ${command}`), `${path}: ${command}`);
      for (const flag of words.match(/(?<!\S)--[a-z-]+/g) ?? [])
        t.regex(helps.get(command), RegExp(`${flag}\\s`), `${path}: ${command} ${flag}`);
    }
  }
});

test('every link leads to a file, and to a heading in it', (t) => {
  const broken = PAGES.flatMap(({ path, text }) =>
    [...text.replace(/`[^`]*`/g, '').matchAll(/]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)]
      .filter(([, file, anchor]) => {
        const target = file === '' ? path : join(dirname(path), file);
        if (isLeftOut(target)) return false;
        return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
      })
      .map(([link]) => `${path} ${link}`),
  );
  t.deepEqual(broken, []);
});

test('the README lists every page', (t) => {
  const [readme, ...pages] = PAGES;
  t.deepEqual(
    pages.map(({ path }) => path).filter((path) => !readme.text.includes(`(${path})`)),
    [],
  );
});

test('the tests that the table of limits and the security model name are there', (t) => {
  const text = readFileSync('docs/limits.md', 'utf8') + readFileSync('docs/security.md', 'utf8');
  const files = text.match(/(?<=^\[.*]: \.\.\/).*/gm);
  t.deepEqual(
    files.filter((file) => !isLeftOut(file) && !existsSync(file)),
    [],
  );
});
