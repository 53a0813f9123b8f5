// `pillion demo`: a guided tour of a small mesh.
import { EventEmitter, once } from 'node:events';
import { join, relative } from 'node:path';
import type { ControlStub } from '../../../control-stub/stub.js';
import { stopSignal } from '../../process/signals.js';
import { get, identityOf, Mesh, PILLION, serve, startStock } from './mesh.js';
import { paint, TraceViewer } from './trace-viewer.js';

const CLIENTS = 8;
const REQUESTS_PER_STAGE = 400;
/** The load is marked as not sampled, to keep it off the screen. */
const UNSAMPLED = `00-${'1'.repeat(32)}-${'1'.repeat(16)}-00`;

function heading(text: string): void {
  console.log(`\n${paint('bold', text)}`);
}

/** Adds and deletes a server while requests keep coming. Returns how many failed. */
async function changeUnderLoad(url: string, stub: ControlStub): Promise<number> {
  const progress = new EventEmitter();
  let counts = new Map<string, number>();
  let answered = 0;
  let failed = 0;
  let running = true;
  const client = async (): Promise<void> => {
    while (running) {
      const answer = await get(url, UNSAMPLED).catch(() => null);
      const who = (answer?.status === 200 && /stock-\d/.exec(answer.body)?.[0]) || 'FAILED';
      if (who === 'FAILED') failed++;
      counts.set(who, (counts.get(who) ?? 0) + 1);
      if (++answered % REQUESTS_PER_STAGE === 0) progress.emit('stage');
    }
  };
  const server = { name: 'stock-app/stock-2', address: await startStock('stock-2') };
  const stages: [string, () => unknown][] = [
    ['one server', () => undefined],
    ['add stock-2', () => stub.apply({ selector: { nodeIds: ['stock'] }, servers: [server] })],
    ['delete stock-2', () => stub.delete({ kind: 'server', names: [server.name] })],
  ];
  const clients = Array.from({ length: CLIENTS }, client);
  for (const [title, change] of stages) {
    change();
    await once(progress, 'stage');
    console.log(
      `  ${title.padEnd(16)}${[...counts]
        .map(([who, count]) => `${who}: ${count}`)
        .sort()
        .join('   ')}`,
    );
    counts = new Map();
  }
  running = false;
  await Promise.all(clients);
  console.log(
    `  ${paint(failed === 0 ? 'green' : 'red', `${answered} requests, ${failed} failed`)}`,
  );
  return failed;
}

export async function demo(exitAfterTour: boolean): Promise<void> {
  const traces = new EventEmitter();
  const collector =
    process.env.OTEL_EXPORTER_OTLP_ENDPOINT || process.env.OTEL_EXPORTER_OTLP_TRACES_ENDPOINT;
  const viewer = new TraceViewer((drawing) => {
    console.log(`\n${drawing}`);
    traces.emit('shown');
  });
  const toViewer = collector
    ? {}
    : {
        OTEL_EXPORTER_OTLP_ENDPOINT: `http://${await serve((request, response) => void viewer.receive(request, response))}`,
        OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
        OTEL_BSP_SCHEDULE_DELAY: '50',
      };
  const inherited = Object.entries(process.env).filter(
    ([name]) => !(collector ? /^PILLION_/ : /^(PILLION|OTEL)_/).test(name),
  );
  const mesh = new Mesh({ ...Object.fromEntries(inherited), ...toViewer });
  const finish = async (code: number): Promise<void> => {
    await mesh.stop();
    process.exit(code);
  };
  void stopSignal().then(() => finish(0));
  process.on('SIGHUP', () => process.exit(1));

  heading('1. Two services, a sidecar beside each, configured over xDS');
  const stub = await mesh.start().catch((error) => {
    console.error(`pillion: ${error.message}`);
    return process.exit(1);
  });
  const url = `http://${mesh.address('shop inbound')}/helmets`;
  console.log('  you → [sidecar] shop → [sidecar] ═ mTLS ═ [sidecar] stock');
  console.log(
    `  The hop is HTTP/2 over mutual TLS, from ${identityOf('shop')} to ${identityOf('stock')}.`,
  );

  heading('2. One request, and its trace');
  // A first request opens the connections, so that the one on show is like any other.
  await get(url, UNSAMPLED);
  const shown = collector ? null : once(traces, 'shown');
  const { status, body } = await get(url);
  console.log(`  GET ${url} → ${status} ${body.trim()}`);
  if (shown === null)
    console.log('  Its spans go to the collector that your OTEL_* variables name.');
  await shown;

  heading('3. A server comes and goes under load, with no reload');
  const failed = await changeUnderLoad(url, stub);
  if (exitAfterTour) return finish(failed === 0 && status === 200 ? 0 : 1);

  heading('4. Try these in another terminal');
  console.log(`  curl ${url}`);
  console.log(`  curl http://${mesh.address('shop admin')}/metrics     (also /config and /ready)`);
  console.log(`  node ${relative('.', PILLION)} control status --control ${stub.address}`);
  console.log(
    `  Edit ${join(mesh.folder, 'stock.yaml')}; give stock-1 a wrong port, and curl again.`,
  );
  console.log(paint('dim', '\nRunning. Ctrl-C stops everything.'));
}
