// Sends 1 GiB through Pillion to a reader slower than the sender, and watches the proxy's memory.
import { once } from 'node:events';
import http from 'node:http';
import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { CONTENDERS, startContender } from './contenders.js';
import { printTable } from './report.js';

const MEBIBYTE = 1 << 20;
const BLOCKS = 1024;
const block = randomBytes(MEBIBYTE);
const blocks = () => Array.from({ length: BLOCKS }, () => block);
const checksum = blocks().reduce((sum, bytes) => crc32(bytes, sum), 0);

/** Reads at under 200 MiB/s. Returns the proxy's memory at each quarter, and at its peak. */
async function readSlowly(body, proxy) {
  const memory = [];
  let size = 0;
  let sum = 0;
  for await (const chunk of body) {
    sum = crc32(chunk, sum);
    size += chunk.length;
    if (size < memory.length * MEBIBYTE) continue;
    memory.push(proxy.residentMegabytes());
    await delay(5);
  }
  if (size !== BLOCKS * MEBIBYTE || sum !== checksum) throw new Error('the body arrived damaged');
  const quarters = [0, 1, 2, 3, 4].map(
    (part) => memory[Math.floor(((memory.length - 1) * part) / 4)],
  );
  return [...quarters, Math.max(...memory)].map((megabytes) => megabytes.toFixed(0));
}

export async function largeBody({ folder }) {
  const origin = http.createServer();
  await once(origin.listen(0, '127.0.0.1'), 'listening');
  const rows = [];
  for (const contender of CONTENDERS.filter(({ family }) => family === 'pillion')) {
    const proxy = await startContender(contender, folder, origin.address().port);
    const client = http.request({
      host: '127.0.0.1',
      port: proxy.port,
      method: 'POST',
      agent: false,
    });
    Readable.from(blocks()).pipe(client);
    const [request, response] = await once(origin, 'request');
    rows.push([contender.name, 'upload', ...(await readSlowly(request, proxy))]);
    Readable.from(blocks()).pipe(response);
    const [answer] = await once(client, 'response');
    rows.push([contender.name, 'download', ...(await readSlowly(answer, proxy))]);
    await proxy.stop();
  }
  origin.close();
  printTable(['Proxy', 'Direction', 'RSS MB at start', '1/4', '1/2', '3/4', 'End', 'Peak'], rows);
}
