// Changes one place of a resource to a value at or beyond the edge of what is valid.
const TEXTS = ['', ' ', 'a b', 'a\nb', ':path', 'host', '*', '/', '%', '(', 'x-other'];
const NUMBERS = [0, 1, 2, 99, 101, 600, 65_535, 65_536, 2 ** 31 - 1];
const DURATIONS = ['0s', '0.0005s', '0.001s', '-1s', '86400s'];

const isNested = (value) => typeof value === 'object' && value !== null;

function* placesOf(owner, path = []) {
  for (const [key, value] of Object.entries(owner)) {
    if (key === '@type' || value === undefined) continue;
    yield { owner, key, value, path: [...path, key] };
    if (isNested(value)) yield* placesOf(value, [...path, key]);
  }
}

/** Undefined takes it out. */
function othersFor(value) {
  if (Array.isArray(value))
    return [undefined, [...value, ...value.slice(0, 1)], value.toReversed()];
  if (isNested(value)) return [undefined, { '@type': value['@type'] }];
  if (typeof value === 'number') return [undefined, ...NUMBERS];
  if (typeof value === 'boolean') return [undefined, !value];
  if (/^[\d.]+s$/.test(value)) return [undefined, ...DURATIONS];
  return /^[A-Z][A-Z\d_]+$|^TLSv/.test(value) ? [undefined] : [undefined, ...TEXTS];
}

/** Gives the changed copy, and words for the change. Places whose dotted path is `spared` stay. */
export function damaged(random, resource, spared) {
  const copy = JSON.parse(JSON.stringify(resource));
  const places = [...placesOf(copy)].filter(({ path }) => !spared.test(path.join('.')));
  const { owner, key, value, path } = random.pick(places);
  const other = random.pick(othersFor(value));
  if (other === undefined && Array.isArray(owner)) owner.splice(Number(key), 1);
  else owner[key] = other;
  return { resource: copy, change: `${path.join('.')} = ${JSON.stringify(other)?.slice(0, 60)}` };
}
