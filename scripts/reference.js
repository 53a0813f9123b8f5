// Prints docs/keywords.md from the rule language's registries.
import '#sidecar/cli/parts.js';
import { ACTIONS } from '#sidecar/rules/compile.js';
import { PREDEFINED } from '#sidecar/rules/conditions.js';
import { CONVERTERS, FETCHES } from '#sidecar/rules/expression.js';

import { globalKeywords, GLOBAL_REFUSALS } from '#sidecar/haproxy/config/global.js';
import { BIND_OPTIONS } from '#sidecar/haproxy/config/keywords/binds.js';
import { SERVER_OPTIONS } from '#sidecar/haproxy/config/keywords/servers.js';
import { proxyKeywords } from '#sidecar/haproxy/config/translate.js';

const code = (text) => `\`${text}\``;
const row = (cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;

function section(title, columns, rows) {
  const sorted = rows.map(row).sort();
  console.log(
    [`\n## ${title}\n`, row(columns), row(columns.map(() => '---')), ...sorted].join('\n'),
  );
}

function calls({ keywords }) {
  return keywords.map(({ names, args, type, summary }) => [
    names.map((name) => code(args === '' ? name : `${name}(${args})`)).join(', '),
    type,
    summary,
  ]);
}

console.log(
  '# Keywords\n\n`npm run reference` makes this page. [Rules](rules.md) explains the language.',
);
section(
  'Actions',
  ['Action', 'Phases', 'Effect'],
  ACTIONS.keywords.map(({ names, args, phases, summary }) => [
    names.map((name) => code(`${name}${args.startsWith('(') ? '' : ' '}${args}`.trim())).join(', '),
    phases.join(', '),
    summary,
  ]),
);
section('Fetches', ['Fetch', 'Type', 'Sample'], calls(FETCHES));
section('Converters', ['Converter', 'Type', 'Result'], calls(CONVERTERS));
section(
  'Predefined ACLs',
  ['Name', 'Definition'],
  Object.entries(PREDEFINED).map((pair) => pair.map(code)),
);

const supported = (table) =>
  Object.keys(table)
    .filter((name) => typeof table[name] === 'function' && !/^(no|default) option /.test(name))
    .filter((name) => table !== globalKeywords() || !Object.hasOwn(GLOBAL_REFUSALS, name))
    .sort()
    .map(code)
    .join(', ');
section(
  'haproxy.cfg',
  ['Place', 'Supported ([the others](compatibility.md))'],
  Object.entries({
    global: globalKeywords(),
    proxies: proxyKeywords(),
    'bind lines': BIND_OPTIONS,
    'server lines': SERVER_OPTIONS,
  }).map(([name, table]) => [name, supported(table)]),
);
