// Prints docs/compatibility.md, by looking each name of HAProxy's manuals up in Pillion's own tables.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { Sidecar } from '#sidecar/cli/sidecar.js';
import { GLOBAL_KEYWORDS, GLOBAL_REFUSALS } from '#sidecar/config/haproxy/global.js';
import { CLI_SOCKET_OPTIONS } from '#sidecar/config/haproxy/global/sockets.js';
import { BIND_OPTIONS } from '#sidecar/config/haproxy/keywords/binds.js';
import { SERVER_OPTIONS } from '#sidecar/config/haproxy/keywords/servers.js';
import { PROXY_KEYWORDS, SECTION_KINDS } from '#sidecar/config/haproxy/translate.js';
import { ACTIONS } from '#sidecar/rules/compile.js';
import { CONVERTERS, FETCHES } from '#sidecar/rules/expression.js';

const [SUPPORTED, INERT, REFUSED] = ['Supported', 'Accepted, without effect', 'Refused'];
const STATES = [SUPPORTED, INERT, REFUSED];
const BUILT_IN_SECTIONS = ['global', 'defaults', 'frontend', 'backend', 'listen'];
const ONLY_ON_CLI_SOCKETS = ['expose-fd', 'level', 'severity-output'];

/** The lines of the CLI's own `help`. */
async function cliHelp() {
  const folder = mkdtempSync(join(tmpdir(), 'pillion-'));
  const cliSocket = join(folder, 'cli');
  const options = { nodeId: 'reference', config: [], io: 'node', cliSocket };
  const sidecar = await Sidecar.start(options, new Diagnostics(() => {}));
  const help = await text(connect(cliSocket).end('help\n'));
  await sidecar.stop(0);
  rmSync(folder, { recursive: true });
  return help.split('\n').map((line) => `${line.trim()} `);
}

/** A table holds a function for a keyword that works, and null or a number for one that is skipped. */
function stateIn(table, name) {
  const keys = Object.keys(table).filter((key) => `${key} `.startsWith(`${name} `));
  if (keys.length === 0) return REFUSED;
  return keys.some((key) => typeof table[key] === 'function') ? SUPPORTED : INERT;
}

const either = (isSupported) => (isSupported ? SUPPORTED : REFUSED);
const help = await cliHelp();
const CLASSIFIERS = {
  Sections: (name) => either(BUILT_IN_SECTIONS.includes(name) || name in SECTION_KINDS),
  Global: (name) => (name in GLOBAL_REFUSALS ? REFUSED : stateIn(GLOBAL_KEYWORDS, name)),
  Proxy: (name) => stateIn(PROXY_KEYWORDS, name),
  Options: (name) => stateIn(PROXY_KEYWORDS, `option ${name}`),
  'Bind options': (name) =>
    stateIn(ONLY_ON_CLI_SOCKETS.includes(name) ? CLI_SOCKET_OPTIONS : BIND_OPTIONS, name),
  'Server options': (name) => stateIn(SERVER_OPTIONS, name),
  Actions: (name) => either(ACTIONS.has(name)),
  Fetches: (name) => either(FETCHES.has(name)),
  Converters: (name) => either(CONVERTERS.has(name)),
  'CLI commands': (name) => either(help.some((line) => line.startsWith(`${name} `))),
};

const data = readFileSync(new URL('haproxy-keywords.txt', import.meta.url), 'utf8');
const families = [...data.matchAll(/^\[(.+)]\n([^[]+)/gm)].map(([, title, list]) => {
  const names = list.trim().split(/,\s*/);
  const having = (state) => names.filter((name) => CLASSIFIERS[title](name) === state);
  return { title, names, byState: STATES.map(having) };
});

function printTable(head, rows) {
  const widths = head.map((_, at) =>
    Math.max(...[head, ...rows].map((row) => `${row[at]}`.length)),
  );
  for (const row of [head, widths.map((width) => '-'.repeat(width)), ...rows])
    console.log(`| ${row.map((cell, at) => `${cell}`.padEnd(widths[at])).join(' | ')} |`);
}

console.log(`# Compatibility with HAProxy 3.4

\`npm run reference\` makes this page, by looking up the names in scripts/haproxy-keywords.txt. A keyword
counts as supported if some form of it works; any other form is an error that names its line.
[Keywords](keywords.md) lists the supported ones, and [Coming from HAProxy](haproxy.md) the differences.
`);
const counts = families.map(({ names, byState }) =>
  [names, ...byState].map(({ length }) => length),
);
const totals = counts[0].map((_, at) => counts.reduce((sum, row) => sum + row[at], 0));
printTable(
  ['Family', 'Keywords', ...STATES],
  [...families.map(({ title }, at) => [title, ...counts[at]]), ['All', ...totals]],
);
for (const { title, byState } of families) {
  console.log(`\n## ${title}`);
  for (const state of [REFUSED, INERT]) {
    const names = byState[STATES.indexOf(state)].map((name) => `\`${name}\``);
    if (names.length > 0) console.log(`\n${state}: ${names.join(', ')}`);
  }
}
