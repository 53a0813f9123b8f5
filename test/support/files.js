// Folders and files that go with the test.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export function scratchFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'pillion-'));
  t.teardown(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}

export function scratchFile(t, content, name = 'mesh.yaml') {
  const file = join(scratchFolder(t), name);
  writeFileSync(file, content);
  return file;
}
