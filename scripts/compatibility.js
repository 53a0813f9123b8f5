// Prints docs/compatibility.md, by looking each name of HAProxy's manuals up in Pillion's own tables.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import '#sidecar/cli/parts.js';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { CLI_SOCKET_OPTIONS } from '#sidecar/haproxy/config/global/sockets.js';
import { globalKeywords, GLOBAL_REFUSALS } from '#sidecar/haproxy/config/global.js';
import { BIND_OPTIONS } from '#sidecar/haproxy/config/keywords/binds.js';
import { SERVER_OPTIONS } from '#sidecar/haproxy/config/keywords/servers.js';
import { proxyKeywords, sectionKinds, translate } from '#sidecar/haproxy/config/translate.js';
import { Sidecar } from '#sidecar/process/sidecar.js';
import { ACTIONS } from '#sidecar/rules/compile.js';
import { CONVERTERS, FETCHES } from '#sidecar/rules/expression.js';
import { compileScript } from '#sidecar/upstream/checks/script.js';

const STATES = ['Supported', 'In part', 'Accepted, without effect', 'Refused'];
const [SUPPORTED, PARTIAL, INERT, REFUSED] = STATES;
const BUILT_IN_SECTIONS = ['global', 'defaults', 'frontend', 'backend', 'listen'];
const ONLY_ON_CLI_SOCKETS = ['expose-fd', 'level', 'severity-output'];

const FAILING_CASES = [
  [
    'http_reuse_be_transparent',
    'It expects an idle connection to a second destination to be dropped, with `http-reuse always` and room in the pool. Pillion keeps and reuses it',
  ],
];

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

/** Some keywords read their second word themselves, so they are tried. Arguments may well be missing. */
function proxyState(name) {
  const [first, second] = name.split(' ');
  const listed = stateIn(proxyKeywords(), name);
  if (listed !== REFUSED || second === undefined || !(first in proxyKeywords())) return listed;
  if (!first.endsWith('-check')) {
    const problems = [];
    translate([{ file: name, text: `backend b\n ${name}\n` }], problems);
    return either(problems.length === 0);
  }
  try {
    compileScript([second], { phase: 'request' }, first === 'http-check' ? {} : null);
  } catch ({ message }) {
    return either(!message.includes('unknown action'));
  }
  return SUPPORTED;
}

function actionState(name) {
  if (!ACTIONS.has(name)) return REFUSED;
  return ACTIONS.get(name).inert ? INERT : SUPPORTED;
}

const help = await cliHelp();
const CLASSIFIERS = {
  Sections: (name) => either(BUILT_IN_SECTIONS.includes(name) || name in sectionKinds()),
  Global: (name) => (name in GLOBAL_REFUSALS ? REFUSED : stateIn(globalKeywords(), name)),
  Proxy: proxyState,
  Options: (name) => stateIn(proxyKeywords(), `option ${name}`),
  'Bind options': (name) =>
    stateIn(ONLY_ON_CLI_SOCKETS.includes(name) ? CLI_SOCKET_OPTIONS : BIND_OPTIONS, name),
  'Server options': (name) => stateIn(SERVER_OPTIONS, name),
  Actions: actionState,
  Fetches: (name) => either(FETCHES.has(name)),
  Converters: (name) => either(CONVERTERS.has(name)),
  'CLI commands': (name) => either(help.some((line) => line.startsWith(`${name} `))),
};

const read = (file) => readFileSync(new URL(file, import.meta.url), 'utf8');

/** Whether a pattern of a list names a keyword. "Bind options: crt" names it in that family alone. */
function fits(pattern, { title, name }) {
  const source = pattern.replace(/[.+]/g, '\\$&').replaceAll('*', '.*');
  return RegExp(`^${source}$`).test(pattern.includes(': ') ? `${title}: ${name}` : name);
}

function readGroups(file) {
  const [, ...paragraphs] = read(file).trim().split('\n\n');
  return paragraphs.map((paragraph) => {
    const [reason, ...lines] = paragraph.split('\n');
    return { reason, patterns: lines.join(' ').split(/,\s*/), members: [] };
  });
}

const takes = (group, keyword) => group.patterns.some((pattern) => fits(pattern, keyword));
const idlePatterns = (groups) =>
  groups.flatMap(({ patterns, members }) =>
    patterns.filter((pattern) => !members.some((member) => fits(pattern, member))),
  );

const refusals = readGroups('haproxy-refusals.txt');
const gaps = readGroups('haproxy-partial.txt');
const faults = [];

/** Finds a keyword's state, and enters it in the groups that explain that state. */
function classify(keyword) {
  const state = CLASSIFIERS[keyword.title](keyword.name);
  if (state === REFUSED) {
    const group = refusals.find((refusal) => takes(refusal, keyword));
    if (group === undefined) faults.push(`"${keyword.name}" is refused, and needs a reason`);
    group?.members.push(keyword);
  }
  if (state !== SUPPORTED) return state;
  const lacking = gaps.filter((gap) => takes(gap, keyword));
  for (const gap of lacking) gap.members.push(keyword);
  return lacking.length > 0 ? PARTIAL : SUPPORTED;
}

const data = read('haproxy-keywords.txt');
const families = [...data.matchAll(/^\[(.+)]\n([^[]+)/gm)].map(([, title, list]) => {
  const names = list.trim().split(/,\s*/);
  const states = names.map((name) => classify({ title, name }));
  const having = (state) => names.filter((_, at) => states[at] === state);
  return { title, names, byState: STATES.map(having) };
});

for (const pattern of idlePatterns(refusals))
  faults.push(`"${pattern}" names nothing that is refused`);
for (const pattern of idlePatterns(gaps))
  faults.push(`"${pattern}" names nothing that works in part`);
if (faults.length > 0) {
  // Not thrown, since the sidecar that gave its help has taken over uncaught errors.
  console.error(`scripts/haproxy-refusals.txt and haproxy-partial.txt:\n${faults.join('\n')}`);
  process.exit(1);
}

const inCode = (names) => names.map((name) => `\`${name}\``).join(', ');

function printTable(head, rows) {
  const widths = head.map((_, at) =>
    Math.max(...[head, ...rows].map((row) => `${row[at]}`.length)),
  );
  for (const row of [head, widths.map((width) => '-'.repeat(width)), ...rows])
    console.log(`| ${row.map((cell, at) => `${cell}`.padEnd(widths[at])).join(' | ')} |`);
}

function printGroups(heading, groups) {
  console.log(`\n## ${heading}`);
  for (const { reason, members } of groups) {
    console.log(`\n${reason}.\n`);
    for (const title of new Set(members.map((member) => member.title))) {
      const names = members.filter((member) => member.title === title).map(({ name }) => name);
      console.log(`- ${title}: ${inCode(names)}`);
    }
  }
}

console.log(`# Compatibility with HAProxy 3.4

\`npm run reference\` makes this page, by looking up the names in scripts/haproxy-keywords.txt. A keyword
counts as supported if none of its documented forms is known to be missing or to differ, and as in part if one is.
That knowledge is incomplete: of 60 supported keywords drawn at random and tried beside HAProxy, 19 differed in some form or edge.
[Keywords](keywords.md) lists both kinds, and [Coming from HAProxy](haproxy.md) the differences.
`);
const counts = families.map(({ names, byState }) =>
  [names, ...byState].map(({ length }) => length),
);
const totals = counts[0].map((_, at) => counts.reduce((sum, row) => sum + row[at], 0));
printTable(
  ['Family', 'Keywords', ...STATES],
  [...families.map(({ title }, at) => [title, ...counts[at]]), ['All', ...totals]],
);
console.log(`
## HAProxy's public test cases

Of a sample of 103 cases from HAProxy 3.4.0, ${read('../.ci/passing-cases').trim().split('\n').length} pass. These do not:
`);
printTable(
  ['Case', 'Reason'],
  FAILING_CASES.map(([name, reason]) => [inCode([name]), reason]),
);
printGroups('In part, and what is missing', gaps);
printGroups('Refused, and why', refusals);
console.log(`
## Accepted, without effect

These tune or label what Pillion does in a way of its own. Each is named in a notice at the start.
`);
for (const { title, byState } of families) {
  const names = byState[STATES.indexOf(INERT)];
  if (names.length > 0) console.log(`- ${title}: ${inCode(names)}`);
}
