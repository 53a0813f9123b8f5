// Runs many cases on one proxy, in as few processes as their bootstraps and its refusals allow.
import { exchange } from './client.js';
import { admin, PILLION, startProxy, translatorRefusal } from './proxies.js';
import { Random } from './random.js';
import { addressAt, ADMIN_PORT, HOST, Scope, SLOTS, World } from './world.js';

/** Where families share a process, how many of them are driven at once. */
const FAMILIES_AT_ONCE = 4;

const plain = (value) => JSON.parse(JSON.stringify(value));

/** Nothing listens yet. Close `world.t` afterwards. */
export async function makeCase({ family, seed, index, slot = index % SLOTS }) {
  const world = new World(slot);
  const made = await family.make(new Random(`${family.name} ${seed} ${index}`), world);
  return { family, world, made };
}

export function bootstrapOf(cases) {
  const { static_resources: shared, ...more } = cases[0].made.bootstrap ?? {};
  const all = (key) => [...(shared?.[key] ?? []), ...cases.flatMap(({ made }) => made[key] ?? [])];
  const usual = cases
    .filter(({ made }) => made.listener)
    .map(({ made, world }) => ({
      name: world.name('in'),
      address: world.address('in'),
      ...made.listener,
    }));
  return {
    node: { id: 'node', cluster: 'nodes' },
    admin: { address: addressAt(ADMIN_PORT) },
    ...more,
    static_resources: {
      listeners: [...usual, ...all('listeners')],
      clusters: all('clusters'),
      secrets: all('secrets'),
    },
  };
}

async function drive({ made, world }, name, program) {
  const send = async (request) => {
    const before = world.attempts.length;
    const response = await exchange({ host: HOST, port: world.port(request.to ?? 'in') }, request);
    return plain({ ...response, attempts: world.attempts.slice(before) });
  };
  const responses = [];
  for (const request of made.requests ?? []) responses.push(await send(request));
  const driven = await made.drive?.({ name, send, admin, output: program.output });
  return plain({ responses, driven });
}

async function inParallel(items, width, work) {
  const queue = items.values();
  const worker = async () => {
    for (const item of queue) await work(item);
  };
  await Promise.all(Array.from({ length: width }, worker));
}

async function driveAll(proxy, program, cases) {
  // What a driver throws is an observation too, and must not end the other cases.
  const failed = (error) => ({ failed: `${proxy.name}: ${error.stack}` });
  const families = new Set(cases.map(({ family }) => family));
  await inParallel(families, FAMILIES_AT_ONCE, async (family) => {
    const own = cases.filter((one) => one.family === family);
    await inParallel(own, family.concurrency, async (one) => {
      one.observation = await drive(one, proxy.name, program).catch(failed);
    });
  });
}

function refuse(one, refusal) {
  Object.assign(one, { observation: { refused: true }, refusal });
}

/** Halves the cases until those that the proxy refuses stand alone. */
async function runTogether(proxy, cases) {
  const scope = new Scope();
  const mustBeReady = cases.every(({ made }) => made.ready !== false);
  let program;
  try {
    program = await startProxy(scope, proxy, bootstrapOf(cases), mustBeReady);
    if (program.refusal === undefined) return await driveAll(proxy, program, cases);
  } finally {
    await scope.close();
  }
  if (cases.length === 1) return refuse(cases[0], program.refusal);
  const half = cases.length >> 1;
  await runTogether(proxy, cases.slice(0, half));
  await runTogether(proxy, cases.slice(half));
}

/** Gives each job's case, with its `observation`, and the proxy's `refusal` if there was one. */
export async function observe(proxy, jobs) {
  const cases = [];
  const groups = new Map();
  try {
    for (const job of jobs) cases.push(await makeCase(job));
    for (const one of cases) {
      await one.world.open();
      const refusal = one.made.bootstrap ? '' : translatorRefusal(bootstrapOf([one]));
      // Envoy is likely to refuse the same, and halving would take longer than a process for each.
      // A family whose cases run one by one has the control plane to itself.
      const isAlone = one.family.mostlyInvalid || one.family.concurrency === 1;
      const apart = isAlone ? one.family.name : one.family.polls;
      const key = refusal ? one : JSON.stringify([one.made.bootstrap, one.made.ready, apart || '']);
      if (refusal && proxy === PILLION) refuse(one, refusal);
      else groups.set(key, [...(groups.get(key) ?? []), one]);
    }
    for (const group of groups.values()) await runTogether(proxy, group);
  } finally {
    for (const { world } of cases) await world.t.close();
  }
  return cases;
}
