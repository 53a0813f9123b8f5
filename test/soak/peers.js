// The tables that the two sidecars share as peers, and the check that they agree.
import { send } from '#support/origin.js';

/** `marks` is for the check. `requests` has an entry for each request, and keeps the session busy. */
export function peerResources({ ports }, shared = true) {
  const peers = [
    { name: 'main', address: `127.0.0.1:${ports.mainPeer}` },
    { name: 'front', address: `127.0.0.1:${ports.frontPeer}` },
  ];
  const table = (name, expire) => ({
    name,
    key_type: 'string',
    size: 1000,
    expire,
    store: ['http_req_cnt'],
    ...(shared && { peer_group: 'soak', merge: 'sum' }),
  });
  return {
    peer_groups: [{ name: 'soak', peers }],
    stick_tables: [table('marks', '10m'), table('requests', '10s')],
  };
}

export const COUNTING_RULES = [
  'track-sc0 req.hdr(x-mark) table marks',
  'track-sc1 req.hdr(x-id) table requests',
  'return status 200 if { path /mark }',
  'return status 200 hdr x-count %[req.hdr(x-read),table_http_req_cnt(marks)] if { path /count }',
];

/** Each member counts some requests, spread over its workers, and then all must know the sum. */
export async function countAtPeers(lane) {
  const { mesh, judge, roll } = lane;
  const mark = `mark-${lane.serial++}`;
  const members = [mesh.ports.plain, mesh.ports.counter];
  const marked = members.flatMap((port) => Array(1 + roll(10)).fill(port));
  await Promise.all(
    marked.map((port) => send(port, { path: '/mark', headers: { 'x-mark': mark } })),
  );
  const sum = marked.length;
  const agree = async () => {
    const read = (port) => send(port, { path: '/count', headers: { 'x-read': mark } });
    const answers = await Promise.all([...members, ...members, ...members].map(read));
    return answers.every(({ headers }) => Number(headers['x-count']) === sum);
  };
  await judge.eventually('peers', `both members to count ${sum} for ${mark}`, agree);
  judge.count('sums at peers');
}
