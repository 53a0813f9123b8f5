// The same commands to HAProxy and to Pillion, on one configuration, must get replies of the same form.
import { join } from 'node:path';
import test from 'ava';
import { clientOf, rowsOf } from '#support/cli.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startPillion, startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

async function startBoth(t) {
  const origin = await startOrigin(t);
  const map = scratchFile(t, '/a one\n/b two\n', 'paths.map');
  const acl = scratchFile(t, '/no\n', 'paths.acl');
  const start = async (run) => {
    const [path, port] = [join(scratchFolder(t), 'cli'), await freePort()];
    const config = `global
      stats socket ${path} level admin
    defaults
      mode http
      timeout client 5s
      timeout server 5s
      timeout connect 5s
    frontend in
      id 10
      bind 127.0.0.1:${port}
      http-request deny if { path -f ${acl} }
      http-request set-header x %[path,map(${map})]
      default_backend app
    backend app
      id 11
      balance roundrobin
      server a ${origin.address} weight 10
      server b ${origin.address} disabled\n`;
    run(['-db', '-f', scratchFile(t, config, 'haproxy.cfg')]);
    const { ask } = clientOf(path);
    await until(async () => (await ask('show version')) !== '');
    for (const target of ['/a', '/a', '/no']) await send(port, { path: target });
    return ask;
  };
  const theirs = await start((args) => startProgram(t, ['haproxy', ...args]));
  const ours = await start((args) => startPillion(t, args));
  return { map, acl, both: (line) => Promise.all([ours(line), theirs(line)]) };
}

test('commands get the same replies', async (t) => {
  const { both, map, acl } = await startBoth(t);
  for (const line of [
    'show backend; show cli level; operator; show cli level; disable server app/a',
    'get weight app/a; set weight #11/#1 55%; get weight app/a; get weight app/x; get weight x/a',
    'set server app/b addr 127.0.0.2 port 2',
    'add server app/c 127.0.0.1:2; get weight app/c',
    `show map ${map}; get map ${map} /a; get map ${map} /z; get acl ${acl} /no; get acl ${acl} /z`,
    `add map ${map} <<\n/c with spaces\n`,
    `set map ${map} /a new; del map ${map} /b; del map ${map} /z; set map ${map} /z x; show map ${map}`,
    `prepare acl ${acl}; add acl @1 ${acl} /x; show acl ${acl}; commit acl @1 ${acl}; show acl ${acl}`,
    `commit map @9 ${map}; show map none; show acl none`,
    'experimental-mode on; experimental-mode; set var proc.a int(3); get var proc.a; get var proc.b',
    'experimental-mode on; set var proc.s fmt a%[str(b)]; get var proc.s; set var proc.i ipv4(10.0.0.1); get var proc.i',
    'experimental-mode on; set var proc.x bin(0aff); get var proc.x; set var proc.t bool(1); get var proc.t',
    'set severity-output number; show cli level; get weight app/x',
    'show env PATH; show env NO_SUCH_VARIABLE; shutdown session 0xfffff',
    `prompt\nadd map ${map} <<\n/y z\n\nshow cli level\nquit`,
  ]) {
    const [ours, theirs] = (await both(line)).map((reply) =>
      reply.replace(/^0x[\da-f]+ /gm, 'REF '),
    );
    // HAProxy 2.6 omits the blank line after a variable, against its own manual.
    t.is(ours.replace(/^(proc\..*\n)\n/gm, '$1'), theirs, line);
  }
});

test('show stat has the same columns, and the same values where they do not depend on time', async (t) => {
  const { both } = await startBoth(t);
  const [ours, theirs] = await both('show stat');
  // Later versions of HAProxy have added columns before the dash.
  t.true(ours.startsWith(theirs.slice(0, theirs.indexOf(',-,') + 1)));
  const steady =
    `pxname svname stot dreq dresp ereq econ eresp wretr wredis status weight uweight act bck pid iid
    sid type hrsp_2xx hrsp_4xx req_tot addr algo conn_tot dcon dses`.split(/\s+/);
  const pick = (csv) => rowsOf(csv).map((row) => steady.map((name) => `${name}=${row[name]}`));
  t.deepEqual(pick(ours), pick(theirs));
  for (const filter of ['11 4 2', 'app 6 -1', '-1 1 -1', 'no-maint']) {
    const [mine, other] = (await both(`show stat ${filter}`)).map((csv) =>
      rowsOf(csv).map(({ svname }) => svname),
    );
    t.deepEqual(mine, other, filter);
  }
});

test('each typed or JSON field has the place and the type of HAProxy’s', async (t) => {
  const { both } = await startBoth(t);
  const forms = {
    typed: (reply) =>
      reply
        .trim()
        .split('\n')
        .map((line) => line.split(':'))
        .map(([name, , type]) => `${name} ${type}`),
    json: (reply) =>
      JSON.parse(reply)
        .flat()
        .map((field) =>
          JSON.stringify({ ...field, tags: Object.keys(field.tags), value: field.value.type }),
        ),
  };
  for (const command of ['show stat', 'show info']) {
    for (const [form, read] of Object.entries(forms)) {
      const [ours, theirs] = (await both(`${command} ${form}`)).map(read);
      t.true(ours.length > 10);
      // Debian's HAProxy is older than some fields, misspells one, and is built without zlib.
      const isOptional = (field) =>
        /src_ilim|ZlibMem|TotalSpliced|reqbin|resbout/.test(field) ||
        (command === 'show info' && Number(/^\d+|(?<="pos":)\d+/.exec(field)) > 71);
      // HAProxy gives no limit on idle connections where it has none.
      t.deepEqual(
        ours.filter((field) => !theirs.includes(field) && !isOptional(field)),
        [],
      );
    }
  }
});

test('show servers state has the same fields', async (t) => {
  const { both } = await startBoth(t);
  const replies = await both(
    'set server app/a state drain; set weight app/a 3; show servers state app',
  );
  const [ours, theirs] = replies.map((reply) => {
    const [version, titles, row] = reply.trim().split('\n');
    const values = row.split(' ');
    const fields = titles
      .split(' ')
      .slice(1)
      .map((title, index) => [title, values[index]]);
    // Pillion records neither of these.
    const unknown = ['srv_time_since_last_change', 'bk_f_forced_id'];
    return [version, titles, fields.filter(([title]) => !unknown.includes(title))];
  });
  t.deepEqual(ours, theirs);
});
