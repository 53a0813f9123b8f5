// What befalls the mesh under load. Each function is one round, and leaves all as it found it.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { send } from '#support/origin.js';
import { burst } from './bursts.js';
import { countAtPeers } from './peers.js';

async function isCurrent({ ports, version, identity, authority }) {
  const { headers } = await send(ports.front);
  if (Number(headers['x-version']) !== version) return false;
  if (Number(headers['x-front-version']) !== version) return false;
  const trust = { ca: authority.pem, servername: 'localhost' };
  const socket = tls.connect({ host: '127.0.0.1', port: ports.secure, ...trust });
  await once(socket, 'secureConnect');
  const served = socket.getPeerCertificate().fingerprint256;
  socket.destroy();
  return served === new X509Certificate(identity.certificateChain).fingerprint256;
}

/** A run of changes, and then more while the control planes are dead or frozen. */
export async function churn({ mesh, judge, roll, running }) {
  const change = async () => {
    if (mesh.version % 4 === 0) {
      await mesh.rotate();
      judge.count('certificate rotations');
    }
    mesh.publish();
    judge.count('configuration versions');
    await sleep(roll(2500));
  };
  const caughtUp = () =>
    judge.eventually('recovery', `version ${mesh.version} and its certificate`, () =>
      isCurrent(mesh),
    );
  for (let left = 10 + roll(15); left > 0 && running(); left--) await change();
  await caughtUp();
  const frozen = roll(3) === 0;
  mesh.envoyControl.stop();
  if (frozen) mesh.stub.kill('SIGSTOP');
  else await mesh.kill(mesh.stub);
  for (let left = 2 + roll(10); left > 0 && running(); left--) await change();
  if ((await mesh.admin('/ready')).status !== 200)
    judge.fault('recovery', 'not ready in an outage');
  if (frozen) mesh.stub.kill('SIGCONT');
  else await mesh.startStub();
  await mesh.envoyControl.start();
  judge.count('control-plane outages');
  await caughtUp();
}

export async function killServer({ mesh, judge, roll }) {
  await sleep(3000 + roll(12_000));
  const origin = mesh.origins[roll(mesh.origins.length)];
  const from = performance.now();
  await mesh.kill(origin.child);
  // Its sockets are closed by now, and the sidecar has polled its own by the time that it answers twice.
  await mesh.admin('/live');
  await mesh.admin('/live');
  judge.kills.push({ origin: origin.name, from, until: performance.now() });
  judge.count('server kills');
  await sleep(roll(5000));
  await mesh.startOrigin(origin);
  // Health checks must have found it again before the next one dies.
  const isUp = async () =>
    !/^pillion_server_up\{.*\} 0$/m.test((await mesh.admin('/metrics')).body);
  await judge.eventually('recovery', `server ${origin.name} to be up`, isUp);
}

export async function failCollector({ mesh, judge, roll, running }) {
  await sleep(roll(15_000));
  const mood = ['gone', 'hung', 'busy'][roll(3)];
  if (mood === 'gone') mesh.stopCollector();
  else mesh.collectorMood = mood;
  for (let seconds = 5 + roll(40); seconds > 0 && running(); seconds--) await sleep(1000);
  if (mood === 'gone') await mesh.startCollector();
  mesh.collectorMood = 'well';
  judge.count('collector outages');
  const before = mesh.exports;
  await judge.eventually('recovery', 'traces', async () => {
    await send(mesh.ports.plain);
    return mesh.exports > before;
  });
}

/** They take turns, since a request that is shed may or may not have been counted. */
export async function burstAndCount(lane) {
  const { mesh, roll, running } = lane;
  for (const listener of ['plain', 'front']) {
    // The first come soon, so that a short run has one of each.
    const checks = lane.serial < 4 ? 2 : 20 + roll(60);
    for (let left = checks; left > 0 && running(); left--) {
      await countAtPeers(lane);
      await sleep(roll(2000));
    }
    if (!running()) return;
    mesh.burst = burst(lane, listener);
    await mesh.burst;
  }
}
