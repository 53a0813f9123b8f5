// The files of haproxy.cfg's reader can be read from the bottom up.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import ts from 'typescript';

const FOLDER = 'sidecar/haproxy/config';

/** Be they values, types or lazy loads. */
function importsOf(file) {
  const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'));
  return importedFiles
    .filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => join(dirname(file), fileName.replace(/\.js$/, '.ts')));
}

/** Each is the way from a file back to itself. */
function circlesIn(imports) {
  const circles = [];
  const seen = new Set();
  const visit = (file, way) => {
    if (way.includes(file)) circles.push([...way.slice(way.indexOf(file)), file]);
    if (seen.has(file)) return;
    seen.add(file);
    for (const next of imports.get(file) ?? []) visit(next, [...way, file]);
  };
  for (const file of imports.keys()) visit(file, []);
  return circles;
}

test('no files import each other in a circle, not even for types', (t) => {
  const files = readdirSync(FOLDER, { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => join(FOLDER, name));
  const imports = new Map(files.map((file) => [file, importsOf(file)]));
  t.deepEqual(circlesIn(imports), []);

  // The search does find one.
  imports.get(join(FOLDER, 'gathered/placed.ts')).push(join(FOLDER, 'proxy.ts'));
  t.notDeepEqual(circlesIn(imports), []);
});
