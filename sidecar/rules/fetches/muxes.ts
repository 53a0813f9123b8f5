// Fetches of how the stream is carried on each of its two connections.
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import type { Carriage, MuxView } from '../views.js';
import { marked, plain } from './define.js';

/** In TCP and HTTP/1 a connection carries one stream at a time. */
const ALONE: Carriage = { id: 0, streams: 1, mostStreams: 1, resetCode: undefined };

function sideFetches(
  letter: 'f' | 'b',
  peer: 'client' | 'server',
  muxOf: (context: RuleContext) => MuxView | null | undefined,
): Fetch[] {
  const carriage = (context: RuleContext): Carriage | undefined => {
    const mux = muxOf(context);
    return mux ? (mux.carriage ?? ALONE) : undefined;
  };
  const fetch = (name: string, summary: string, field: keyof Carriage): Fetch =>
    plain(letter + name, 'int', summary, (context) => carriage(context)?.[field]);
  return [
    fetch('s.id', `The number of the ${peer}'s HTTP/2 stream, and otherwise 0.`, 'id'),
    fetch('s.rst_code', `The code with which the ${peer} reset its HTTP/2 stream.`, 'resetCode'),
    fetch('c_nb_streams', `The streams that are open on the ${peer}'s connection.`, 'streams'),
    fetch(
      'c_settings_streams_limit',
      `The most that the ${peer}'s connection takes.`,
      'mostStreams',
    ),
    plain(`${letter}s.aborted`, 'bool', `The ${peer} has broken the stream off.`, (context) => {
      const known = carriage(context);
      const hasLeft =
        context.failure?.kind === (peer === 'client' ? 'client_aborted' : 'server_closed');
      return known && (hasLeft || known.resetCode !== undefined);
    }),
  ];
}

export const muxFetches: Fetch[] = [
  ...sideFetches('f', 'client', ({ downstream }) => downstream),
  ...marked(
    { needsResponse: true },
    sideFetches('b', 'server', ({ attempt }) => attempt?.mux),
  ),
  plain(
    'req.bytes_out',
    'int',
    'Bytes to the server so far.',
    ({ attempt }) => attempt?.bytesSent ?? 0,
  ),
  ...marked({ needsResponse: true }, [
    plain(
      'res.bytes_in',
      'int',
      'Bytes from the server so far.',
      ({ attempt }) => attempt?.bytesReceived ?? 0,
    ),
  ]),
  plain('internal.strm.is_htx', 'bool', 'The stream is HTTP.', ({ mode }) => mode === 'http'),
];
