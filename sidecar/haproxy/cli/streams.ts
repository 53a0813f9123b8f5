// CLI commands that list and end the streams in flight.
import { Failure } from '../../http/failure.js';
import { formatAddress } from '../../net/address.js';
import { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import { Stream } from '../../stream/stream.js';
import { textOf } from '../config/lines.js';
import { takeOptions, takeTime } from '../config/values.js';
import { STREAM_PROTOCOLS } from './binds.js';
import { takeOr } from './checks.js';
import { endOf, type Commands } from './command.js';
import { takeCluster, takeLiveServer } from './names.js';

/** A copy, so that a slow reader is not given later streams without end. */
function streamsOf(engine: Engine): Stream[] {
  return [...engine.listeners.ports.connections()]
    .flatMap(({ streams }) => streams)
    .filter((stream) => stream instanceof Stream);
}

function idOf(stream: Stream): string {
  return `0x${stream.id.toString(16)}`;
}

function findStream(engine: Engine, id: string, complaint: string): Stream {
  const stream = streamsOf(engine).find((one) => idOf(one) === id.toLowerCase());
  if (stream === undefined) throw new Error(complaint);
  return stream;
}

function ageOf({ clock, startedAt }: Stream): number {
  return Math.floor((clock.now - startedAt) / 1000);
}

function summaryOf(stream: Stream, withUri: boolean): string {
  const { source, listener, cluster, attempt, request, originalTarget } = stream;
  const fields = [
    `proto=${STREAM_PROTOCOLS[source.family]}`,
    `src=${formatAddress(source)}`,
    `fe=${listener.name}`,
    `be=${cluster?.name ?? '<NONE>'}`,
    `srv=${attempt?.server.name ?? '<none>'}`,
    `age=${ageOf(stream)}s`,
  ];
  if (withUri && request !== null) fields.push(`uri=${JSON.stringify(originalTarget)}`);
  return `${idOf(stream)}: ${fields.join(' ')}`;
}

function* detailsOf(stream: Stream): Generator<string> {
  const { mode, request, response, attempt } = stream;
  yield `  mode=${mode} dst=${formatAddress(stream.destination)} bytes_in=${stream.bytesReceived} bytes_out=${stream.bytesSent}`;
  if (request !== null) yield `  meth=${request.method} status=${response?.status ?? -1}`;
  if (attempt === null) return;
  const state = attempt.ended ? 'ended' : attempt.connectedAt < 0 ? 'connecting' : 'connected';
  yield `  attempt=${attempt.number} addr=${attempt.server.address} state=${state} reused=${Number(attempt.reused)}`;
}

function kill(stream: Stream): void {
  stream.fail(new Failure('killed', 'shut down from the CLI'));
}

export const streamCommands: Commands = {
  'show sess': {
    usage: '[ID|all] [backend B] [frontend F] [server B/S] [older SECONDS] [show-uri]',
    summary: 'the streams in flight; with an ID or "all", in detail',
    level: 'operator',
    *run(words, { engine }) {
      if (words.accept('help')) return yield `show sess ${this.usage} : ${this.summary}`;
      const one = words.rest()[0]?.startsWith('0x')
        ? findStream(engine, words.take('the id'), 'Session not found.')
        : null;
      const tests: ((stream: Stream) => boolean)[] = [];
      let detailed = one !== null;
      let withUri = false;
      takeOptions(words, {
        all: () => (detailed = true),
        'show-uri': () => (withUri = true),
        backend() {
          const wanted = takeCluster(words, engine);
          tests.push(({ cluster }) => cluster === wanted);
        },
        frontend() {
          const wanted = textOf(words.take("the frontend's name"));
          if (!engine.listeners.serving.has(wanted)) throw new Error('No such frontend.');
          tests.push(({ listener }) => listener.name === wanted);
        },
        server() {
          const wanted = takeLiveServer(words, engine);
          tests.push(({ attempt }) => attempt?.server === wanted);
        },
        older() {
          const text = takeOr(words, 'Expects a minimum age (in seconds by default).');
          const age = takeTime(new Words([text.replace(/^\d+$/, '$&s')])) / 1000;
          tests.push((stream) => ageOf(stream) >= age);
        },
      });
      for (const stream of one === null ? streamsOf(engine) : [one]) {
        if (stream.over || !tests.every((test) => test(stream))) continue;
        // Read at once: the stream may end while its first line is being sent.
        yield* [summaryOf(stream, withUri), ...(detailed ? detailsOf(stream) : [])];
      }
    },
  },
  'shutdown session': {
    usage: 'ID',
    summary: 'ends a stream',
    level: 'admin',
    run(words, { engine }) {
      if (!/^0x[\da-f]+$/i.test(words.rest()[0] ?? ''))
        throw new Error("Session pointer expected (use 'show sess').");
      const stream = findStream(engine, words.take('the id'), "No such session (use 'show sess').");
      endOf(words);
      kill(stream);
      return [];
    },
  },
  'shutdown sessions server': {
    usage: 'BACKEND/SERVER',
    summary: "ends all of a server's streams",
    level: 'admin',
    run(words, { engine }) {
      const server = takeLiveServer(words, engine);
      endOf(words);
      for (const stream of streamsOf(engine)) if (stream.attempt?.server === server) kill(stream);
      return [];
    },
  },
};
