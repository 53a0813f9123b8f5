// A site that is no part of the mesh, with an authority of its own.
import { chmod, mkdtemp, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Authority, asOptions } from '#support/pki.js';

/** `server` and `visitor` are TLS options. `files` has the paths of the server's, for a proxy. */
export async function createSite(mesh, ...names) {
  const authority = await Authority.create('site');
  const server = asOptions(await authority.issue({ names }));
  const visitor = asOptions(await authority.issue({ commonName: 'visitor' }));
  const folder = await mkdtemp(join(mesh.folder, 'site-'));
  await chmod(folder, 0o755);
  const files = {};
  for (const [name, pem] of Object.entries({ ca: authority.pem, ...server })) {
    files[name] = join(folder, `${name}.pem`);
    await writeFile(files[name], pem);
    await chmod(files[name], 0o644);
  }
  return { ca: authority.pem, server, visitor, files };
}
