// Two savings rest on Node's insides, and would end silently if those changed.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { promisify } from 'node:util';
import test from 'ava';
import { readInto } from '#sidecar/net/node/shared-reads.js';
import { listen } from '#support/origin.js';

test('an accepted socket reads into our buffer', async (t) => {
  const server = net.createServer();
  const { port } = await listen(t, server);
  const client = net.connect(port, '127.0.0.1');
  t.teardown(() => client.destroy());
  const [socket] = await once(server, 'connection');
  const buffer = Buffer.alloc(16);
  const read = new Promise((resolve) => {
    socket.on('data', () => resolve("a buffer of Node's"));
    readInto(socket, buffer, (length) => resolve(buffer.toString('latin1', 0, length)));
  });
  client.write('hello');
  t.is(await read, 'hello');
});

test("V8's young generation stays small without traffic", async (t) => {
  const sizeAfter = async (setUp) => {
    const script = `
      import { getHeapSpaceStatistics } from 'node:v8';
      import { restrainYoungGeneration } from '#sidecar/runtime/memory/young-generation.js';
      ${setUp};
      const kept = [];
      for (let i = 0; i < 3e6; i++) kept[i % 1e5] = { i };
      console.log(getHeapSpaceStatistics().find((one) => one.space_name === 'new_space').space_size);`;
    const args = ['--input-type=module', '--eval', script];
    const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
    t.is(stderr, '');
    return Number(stdout);
  };
  const restrained = await sizeAfter('restrainYoungGeneration({ streams: 0 })');
  const free = await sizeAfter('');
  t.true(restrained * 4 <= free, `${restrained} and ${free} bytes`);
});
