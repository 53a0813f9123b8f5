// A scripted nameserver on loopback, over UDP and TCP on one port.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import net from 'node:net';
import packets from 'dns-packet';
import { listen } from './origin.js';

export const RCODES = { servfail: 2, nx: 3, refused: 5 };

export const address = (name, data) => ({ name, type: data.includes(':') ? 'AAAA' : 'A', data });
export const alias = (name, data) => ({ name, type: 'CNAME', data });
export const service = (name, target, port, more) => ({
  name,
  type: 'SRV',
  data: { target, port, weight: 1, priority: 0, ...more },
});

export function replyTo({ id, questions }, fields) {
  return packets.encode({ type: 'response', id, questions, ...fields });
}

async function bindBoth(t, onConnection) {
  for (;;) {
    const tcp = await listen(t, net.createServer(onConnection));
    const udp = createSocket('udp4').bind(tcp.port, '127.0.0.1');
    t.teardown(() => udp.close());
    if (await once(udp, 'listening').catch(() => false)) return { udp, tcp };
  }
}

/**
 * It answers from `records`, unless `failure` is "silent" or in RCODES, or `script(query, transport)`
 * returns the packets to send. `asked` has a line for each question, as in "udp A app.test".
 */
export async function startNameserver(t, records = []) {
  const self = { records, additionals: [], failure: null, script: null, asked: [], queries: [] };
  const answer = (bytes, transport) => {
    const query = packets.decode(bytes);
    const [{ name, type }] = query.questions;
    self.asked.push(`${transport} ${type} ${name}`);
    self.queries.push(query);
    const scripted = self.script?.(query, transport);
    if (scripted) return scripted;
    if (self.failure === 'silent') return [];
    if (self.failure) return [replyTo(query, { flags: RCODES[self.failure] })];
    const own = self.records.filter((record) => record.name.toLowerCase() === name);
    const whole = replyTo(query, {
      flags: own.length === 0 ? RCODES.nx : 0,
      answers: own.filter((record) => [type, 'CNAME'].includes(record.type)),
      additionals: self.additionals,
    });
    const room = query.additionals[0]?.udpPayloadSize ?? 512;
    if (transport === 'tcp' || whole.length <= room) return [whole];
    whole.writeUInt16BE(whole.readUInt16BE(2) | packets.TRUNCATED_RESPONSE, 2);
    return [whole.subarray(0, room)];
  };
  const { udp, tcp } = await bindBoth(t, (socket) =>
    socket.on('data', (bytes) => {
      for (const reply of answer(bytes.subarray(2), 'tcp')) {
        socket.write(Buffer.of(reply.length >> 8));
        setImmediate(() => socket.write(Buffer.concat([Buffer.of(reply.length & 0xff), reply])));
      }
    }),
  );
  udp.on('message', (bytes, from) => {
    for (const reply of answer(bytes, 'udp')) udp.send(reply, from.port, from.address);
  });
  return Object.assign(self, { address: tcp.address, port: tcp.port });
}

/** The addresses of a cluster's servers that are up. */
export function addressesIn(engine, cluster = 'app') {
  const servers = [...engine.clusters.running.get(cluster).servers.values()];
  return servers.flatMap((server) => (server.up ? [server.address] : [])).sort();
}

/** It gives 127.0.0.1 for any name, but not between `hold` and `release`. `asked` has the names. */
export async function startHeldNameserver(t) {
  const udp = createSocket({ type: 'udp4', recvBufferSize: 2 ** 20 }).bind(0, '127.0.0.1');
  t.teardown(() => udp.close());
  await once(udp, 'listening');
  const asked = [];
  let held = null;
  udp.on('message', (bytes, from) => {
    const query = packets.decode(bytes);
    const [{ name }] = query.questions;
    const reply = replyTo(query, { answers: [address(name, '127.0.0.1')] });
    const answer = () => udp.send(reply, from.port, from.address);
    asked.push(name);
    if (held === null) answer();
    else held.push(answer);
  });
  return {
    address: `127.0.0.1:${udp.address().port}`,
    asked,
    hold: () => (held = []),
    release() {
      for (const answer of held) answer();
      held = null;
    },
  };
}
