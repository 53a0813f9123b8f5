// A server to kill and freeze: `node counting-server.js PORT FILE` notes the path of each POST in FILE.
import { openSync, writeSync } from 'node:fs';
import http from 'node:http';

const [port, file] = process.argv.slice(2);
const record = openSync(file, 'a');

http
  .createServer((request, response) => {
    if (request.method === 'POST') writeSync(record, `${request.url}\n`);
    request.resume().on('end', () => response.end(port));
  })
  .listen(Number(port), '127.0.0.1', () => console.log('listening'));
