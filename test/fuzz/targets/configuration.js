// The two languages that people write: haproxy.cfg, and rules.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { globalKeywords } from '#sidecar/haproxy/config/global.js';
import { BIND_OPTIONS } from '#sidecar/haproxy/config/keywords/binds.js';
import { SERVER_OPTIONS } from '#sidecar/haproxy/config/keywords/servers.js';
import { proxyKeywords, translate } from '#sidecar/haproxy/config/translate.js';
import { ACTIONS } from '#sidecar/rules/compile.js';
import { CONVERTERS, FETCHES } from '#sidecar/rules/expression.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { scratchFolder } from '#support/files.js';
import { refusal } from '../checks.js';
import { exchange, startFuzzed } from '../engine.js';
import { ADDED_CONFIGURATIONS } from '../extensions.js';

const VALUES = `0 1 -1 2 65536 4294967296 99999999999999999999 1e9 1s 0ms 9999d 10k 50% a t on ""
  constructor __proto__ toString if unless ! || { } ( ) , % %[ ] \\ " ' # - -- -i -m -f 127.0.0.1:1
  ::1/129 txn.a (a|b)* \\x00 \\r\\n é`.split(/\s+/);
const namesOf = ({ keywords }) => keywords.flatMap(({ names }) => names);

/** The examples of the manual, and a file with what they leave out, a section or two at a time. */
function configurations() {
  const read = (path) => readFileSync(new URL(path, import.meta.url), 'latin1');
  const pages = readdirSync('docs').filter((name) => name.endsWith('.md'));
  const manual = pages.map((name) => read(`../../../docs/${name}`)).join('');
  const examples = manual.match(/(?<=^```haproxy\n)[^`]*/gm);
  return [...read('seeds.cfg').split('\n\n'), ...examples, ...ADDED_CONFIGURATIONS];
}

/** A line that starts with any keyword, since edits alone would seldom come upon one. */
function keywordLine(random) {
  const [start, table] = random.pick([
    ['global\n ', globalKeywords()],
    ['listen z\n mode http\n ', proxyKeywords()],
    ['listen z\n bind :1 ', BIND_OPTIONS],
    ['backend z\n server s 127.0.0.1:1 ', SERVER_OPTIONS],
  ]);
  const values = Array.from({ length: random.below(4) }, () => random.pick(VALUES));
  return `${start}${random.pick(Object.keys(table))} ${values.join(' ')}\n`;
}

export const haproxyCfg = {
  seeds: configurations(),
  words: [...VALUES, '"$A"', '"${A[*]}"', '.if', '.else', '.endif', 'no', 'from'],
  separators: [' ', ' ', '\n'],
  runs: 800,
  reaches: [/^valid/, /unknown/, /is missing/],
  start(t) {
    const home = process.cwd();
    t.teardown(() => process.chdir(home));
    process.chdir(scratchFolder(t));
    writeFileSync('a', 'key value\n');
    writeFileSync('page', 'HTTP/1.1 503 Busy\r\ncontent-length: 0\r\n\r\n');
    function outcomesOf(text) {
      const problems = [];
      // No path may lead out of the scratch folder.
      const file = { file: 'haproxy.cfg', text: text.replace(/(?<![a-z\d])\//gi, 'x/') };
      const { resources } = translate([file], problems);
      problems.push(...checkResources(resources, false).map(({ reason }) => reason));
      return problems.length === 0 ? ['valid'] : problems.map(refusal);
    }
    return (input, random) => {
      const line = keywordLine(random);
      try {
        outcomesOf(line);
      } catch (error) {
        throw new Error(`beside it, ${JSON.stringify(line)}: ${error.stack}`, { cause: error });
      }
      return outcomesOf(input.toString());
    };
  },
};

const REQUEST =
  'POST /a/../b%2f.c?q=1&r=%zz HTTP/1.1\r\nhost: a:80\r\ncookie: a=1\r\nauthorization: Basic YTpi\r\n' +
  'a: 1, "x", ::1\r\ncontent-length: 7\r\nconnection: close\r\n\r\n{"a":1}';
/** These are compiled, but not run: they wait, or leave the client without an answer. */
const WAITS = /tarpit|pause|wait-for|silent-drop/;

/** The keyword with a plausible value for each argument that it must have. */
function call({ names, args }) {
  const needed = args.replace(/\[.*/, '').split(',').filter(Boolean);
  const values = needed.map((name) => (/var/.test(name) ? 'txn.a' : '1'));
  return needed.length === 0 ? names[0] : `${names[0]}(${values})`;
}

const RULES =
  `set-header x %[src,ipmask(24,64)]%{+Q,+E}[path]%ci:%cp\\ %{+X}o%Ts if { path_beg -i /a /b } !{ src 10.0.0.0/8 }
deny deny_status 403 hdr a b if { req.hdr(a,-1) -m reg ^a.*$ } || { req.hdr_val(a) 1:5 } METH_GET
return status 200 content-type text/plain lf-string "%[url_param(q),add(1),mul(txn.a)] %HM"
redirect prefix /x code 301 drop-query append-slash set-cookie a=1 unless { url_param(q) -m int gt 1 }
set-var(txn.a,ifnotset) req.body,json_query('$.a'),bytes(0,1),hex if { path -m len ge 2 }
replace-path ^/(a)(.*) /\\2\\1 if { req.cook(a) -m bin 31 } or { path_dir b } { hdr_dom(host) a }
replace-value a (.*) "\\1 x" if { path,regsub('a|b',c,gi),field(2,/),lower -m sub c }
normalize-uri path-strip-dotdot full if { var(txn.a,1) -m found } { always_true }
track-sc0 path table t if { src,in_table(t) -m bool } or { int(1) eq 1 }`.split('\n');

export const rules = {
  seeds: [
    // These have most of the grammar, so they get more turns than a single call.
    ...Array(20).fill(RULES).flat(),
    ...ACTIONS.keywords.map(({ names }) => `${names[0]} a 1`),
    ...FETCHES.keywords.map((one) => `set-header x %[${call(one)}]`),
    ...CONVERTERS.keywords.map((one) => `set-header x %[hdr(a),${call(one)}]`),
  ],
  words: [...VALUES, ...VALUES.map((value) => `(${value})`), ...namesOf(ACTIONS)],
  separators: [' ', ','],
  runs: 1000,
  reaches: [/HTTP\/1.1 200/, /unknown/, /not closed/],
  /** A rule that compiles is run on a request. It is pushed, so it can reach no file, and no cluster. */
  async start(t) {
    const { path, listener, push, messages } = await startFuzzed(t);
    await push({ stickTables: [{ name: 't', size: 100, store: ['gpc0'] }] });
    return async (input) => {
      const rule = input.toString();
      const httpRequest = [rule, 'return status 200'];
      try {
        await push({ listeners: [{ ...listener, httpRequest }] });
      } catch (error) {
        return [refusal(error.message)];
      }
      const answer = WAITS.test(rule) ? '' : await exchange(path, REQUEST);
      // A rule may fail as it runs, and say why.
      messages.splice(0).forEach(refusal);
      return [answer.toString('latin1').slice(0, 12)];
    };
  },
};
