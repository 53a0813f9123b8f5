// haproxy.cfg's keywords for compression.
import type { Compression, CompressionAlgorithm, Filter } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded, parseSize } from '../../../rules/sample.js';
import type { Placed } from '../gathered/placed.js';
import type { Keywords, LineSite, Proxy, ProxySite, Whole } from '../proxy.js';
import { oneOf } from '../values.js';
import type { Feature } from './feature.js';
import { speaksHttp } from './messaging.js';

const ALGORITHMS = ['gzip', 'deflate', 'raw-deflate', 'brotli', 'identity'];
const UINT32 = 2 ** 32 - 1;

interface Side {
  algorithms: CompressionAlgorithm[];
  types: string[];
  minBytes?: number;
}

interface Gathered {
  req: Side;
  res: Side;
  offload?: boolean;
  direction?: 'request' | 'response' | 'both';
}

function gathered({ settings }: Proxy): Gathered {
  settings.features.compression ??= {
    req: { algorithms: [], types: [] },
    res: { algorithms: [], types: [] },
  };
  return settings.features.compression as Gathered;
}

function tuningOf({ global }: Whole): Compression {
  return (global.features.compression ??= { maxMemoryMib: 0 }) as Compression;
}

function takeAlgorithm(words: Words): CompressionAlgorithm {
  return oneOf(words, ALGORITHMS).replace('-', '_') as CompressionAlgorithm;
}

function sideKeywords(suffix: string, side: 'req' | 'res'): Keywords<ProxySite> {
  return {
    [`compression algo${suffix}`](words, { proxy }) {
      const own = gathered(proxy)[side];
      // A request has one algorithm, so a later line replaces it.
      if (side === 'req') own.algorithms = [];
      do own.algorithms.push(takeAlgorithm(words));
      while (side === 'res' && words.rest().length > 0);
    },
    [`compression type${suffix}`]: (words, { proxy }) =>
      gathered(proxy)[side].types.push(words.take('the media type'), ...words.takeRest()),
    [`compression minsize${suffix}`]: (words, { proxy }) =>
      (gathered(proxy)[side].minBytes = Math.min(parseSize(words.take('the size')), UINT32)),
  };
}

function tune(field: keyof Compression, least: number, most: number) {
  return (words: Words, { whole }: LineSite): unknown => {
    const value = parseBounded(words.take('the number'), least, most);
    const unlimited = field === 'maxKibPerSecond' && value === 0;
    return Object.assign(tuningOf(whole), { [field]: unlimited ? undefined : value });
  };
}

/** The filters that a `filter` line of this name stands for. */
function filtersFor(name: string | undefined, proxy: Proxy, whole: Whole): Filter[] {
  const { req, res, offload, direction = 'response' } = gathered(proxy);
  const wants = (own: string, opposite: string): boolean =>
    name === own || (name === 'compression' && direction !== opposite);
  const selection = ({ types, minBytes }: Side): Compression => ({
    types: types.length > 0 ? types : ['*'],
    minBytes: minBytes || undefined,
  });
  const filters: Filter[] = [];
  if (wants('comp-req', 'response') && req.algorithms.length > 0) {
    const requests = { ...selection(req), algorithm: req.algorithms[0] };
    filters.push({ name: 'comp-req', compression: { ...tuningOf(whole), requests } });
  }
  // Without an algorithm of its own, it still has a say in what the other section's does.
  const saysAnything = res.algorithms.length + res.types.length > 0 || offload || res.minBytes;
  if (wants('comp-res', 'request') && saysAnything) {
    const { algorithms, types, minBytes } = res;
    const responses = {
      algorithms,
      types,
      minBytes: minBytes || undefined,
      offload,
      asHaproxy: true,
    };
    filters.push({ name: 'comp-res', compression: { ...tuningOf(whole), ...responses } });
  }
  return filters;
}

export const compression: Feature = {
  proxyKeywords: {
    ...sideKeywords('', 'res'),
    ...sideKeywords('-res', 'res'),
    ...sideKeywords('-req', 'req'),
    'compression direction': (words, { proxy }) =>
      (gathered(proxy).direction = oneOf(words, ['request', 'response', 'both'] as const)),
    'compression offload'(_, { proxy, place, whole }) {
      if (proxy.kind !== 'defaults') gathered(proxy).offload = true;
      else whole.notices.push(`${place}  this line has no effect in a defaults section`);
    },
  },
  globalKeywords: {
    maxzlibmem: tune('maxMemoryMib', 0, UINT32),
    maxcompcpuusage: tune('maxCpuPercent', 0, 100),
    maxcomprate: tune('maxKibPerSecond', 0, UINT32),
    'tune.comp.maxlevel': tune('level', 0, 9),
    'tune.zlib.memlevel': tune('memoryLevel', 1, 9),
    'tune.zlib.windowsize': tune('windowBits', 8, 15),
  },
  // Each line only marks a place, as the settings may come after it.
  filters: Object.fromEntries(
    ['compression', 'comp-req', 'comp-res'].map((name) => [
      name,
      () => ({ name, compression: {} }),
    ]),
  ),
  finish(proxy, whole) {
    const { filters, settings, place } = proxy;
    if (!filters.some(({ value }) => value.compression)) {
      if (settings.features.compression === undefined || !speaksHttp(proxy)) return;
      filters.unshift({ value: { name: 'compression', compression: {} }, place });
    }
    const expand = (line: Placed<Filter>): Placed<Filter>[] =>
      line.value.compression
        ? filtersFor(line.value.name, proxy, whole).map((value) => ({ ...line, value }))
        : [line];
    filters.splice(0, filters.length, ...filters.flatMap(expand));
  },
};
