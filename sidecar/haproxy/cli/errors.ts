// The CLI's `show errors`: the last malformed message of each listener and cluster.
import { dateWriter, pad } from '../../base/dates.js';
import { formatAddress } from '../../net/address.js';
import type { Engine } from '../../runtime/engine.js';
import type { ProtocolError } from '../../upstream/cluster.js';
import { endOf, type Commands } from './command.js';
import { proxyFilter } from './names.js';

/** With its offset, a line is then at most 79 wide. */
const TEXT_WIDTH = 70;
const ESCAPES: Record<number, string | undefined> = {
  9: '\\t',
  10: '\\n',
  13: '\\r',
  27: '\\e',
  92: '\\\\',
};

function spell(byte: number): string {
  const visible = byte >= 32 && byte < 127;
  return (
    ESCAPES[byte] ??
    (visible ? String.fromCharCode(byte) : `\\x${byte.toString(16).toUpperCase().padStart(2, '0')}`)
  );
}

/** Each line starts with its offset, and with "+" if it continues the one before. */
function* dump(bytes: Buffer): Generator<string> {
  for (let at = 0; at < bytes.length;) {
    const start = `  ${pad(at, 5)}${at === 0 || bytes[at - 1] === 10 ? ' ' : '+'} `;
    let text = '';
    do text += spell(bytes[at++]);
    while (
      at < bytes.length &&
      bytes[at - 1] !== 10 &&
      text.length + spell(bytes[at]).length <= TEXT_WIDTH
    );
    yield start + text;
  }
}

function dateOf(time: number): string {
  return `[${dateWriter('plain')(time)}]`;
}

function named(name: string | undefined, id = -1): string {
  return `${name ?? '<NONE>'} (#${id})`;
}

function* report(owner: string, error: ProtocolError, engine: Engine): Generator<string> {
  const { failure, listener, cluster, server } = error;
  const frontend = engine.listeners.serving.get(listener)?.listener;
  const backend = engine.clusters.running.get(cluster ?? '');
  const evidence = failure.evidence ?? Buffer.alloc(0);
  const response = failure.side === 'server';
  const other = response
    ? `frontend ${named(listener, frontend?.settings.id)}`
    : `backend ${named(cluster, backend?.settings.id)}`;
  const serverId = backend?.servers.get(server ?? '')?.id;
  yield ' ';
  yield `${dateOf(error.time)} ${owner}: invalid ${response ? 'response' : 'request'}`;
  yield `  ${other}, server ${named(server, serverId)}, event #${error.streamId}, src ${formatAddress(error.source)}`;
  yield `  len ${evidence.length}, ${failure.detail}:`;
  yield '  ';
  yield* dump(evidence);
}

export const errorCommands: Commands = {
  'show errors': {
    usage: '[PROXY|ID] [request|response]',
    summary: 'the last malformed request or response of each proxy',
    level: 'operator',
    *run(words, { engine: { clock, listeners, clusters }, engine }) {
      const [first = 'request'] = words.rest();
      const wanted = proxyFilter(
        engine,
        /^(request|response)$/.test(first) ? '-1' : words.take(''),
      );
      const side = ['request', 'response'].find((word) => words.accept(word));
      endOf(words);
      const owners = [
        ...[...listeners.serving.values()].map(({ listener }) => ['frontend', listener] as const),
        ...[...clusters.running.values()].map((cluster) => ['backend', cluster] as const),
      ].filter(([, { lastError }]) => lastError !== null);
      yield `Total events captured on ${dateOf(clock.epoch + clock.now)} : ${owners.length}`;
      for (const [kind, owner] of owners) {
        if (!wanted(owner) || side === (kind === 'frontend' ? 'response' : 'request')) continue;
        yield* report(
          `${kind} ${owner.name} (#${owner.settings.id})`,
          owner.lastError as ProtocolError,
          engine,
        );
      }
    },
  },
};
