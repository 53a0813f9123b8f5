import test from 'ava';
import { startStub } from '#support/control.js';
import { DRIVERS } from '#support/engine.js';
import { startOrigin } from '#support/origin.js';
import { startProgram, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';

const CONNECTIONS = 32;

for (const io of DRIVERS) {
  test.serial(
    `under wrk, 1,000 server adds and deletes and 100 listener changes fail no request and close no connection (${io})`,
    async (t) => {
      let servedByAdded = 0;
      const steady = await startOrigin(t);
      const added = await startOrigin(t, (_, response) => response.end(String(++servedByAdded)));
      const listener = (change) => ({
        name: 'in',
        binds: [{ address: '127.0.0.1:0' }],
        routes: [{ name: `change-${change}`, match: { pathPrefix: '/' }, cluster: 'app' }],
      });
      const stub = await startStub(t);
      stub.apply({
        listeners: [listener(0)],
        clusters: [{ name: 'app' }],
        servers: [{ name: 'app/steady', address: steady.address }],
      });
      const sidecar = await startSidecar(t, ['--control', stub.address, '--io', io]);
      const url = `http://127.0.0.1:${await sidecar.portOf('in')}/`;
      const metric = async (name) =>
        Number(
          RegExp(`^pillion_${name}\\S* (\\d+)$`, 'm').exec(
            (await sidecar.admin('/metrics')).body,
          )[1],
        );
      const wrk = startProgram(t, [
        'wrk',
        '-t1',
        `-c${CONNECTIONS}`,
        '-d240s',
        '--timeout',
        '30s',
        url,
      ]);
      await until(async () => (await metric('listener_streams_total')) > 1000);
      const [accepted, acks] = [
        await metric('listener_connections_total'),
        await metric('xds_responses_total'),
      ];

      // Each change is acknowledged before the next, so none is merged into another.
      for (let n = 1; n <= 1000; n++) {
        stub.apply({ servers: [{ name: `app/s${n}`, address: added.address }] });
        await stub.whenSettled();
        if (n % 10 === 0) stub.apply({ listeners: [listener(n)] });
        stub.delete({ kind: 'server', names: [`app/s${n}`] });
        await stub.whenSettled();
      }
      t.is(await metric('xds_responses_total'), acks + 2100);
      t.is(await metric('listener_connections_total'), accepted);
      t.is(await metric('listener_active_connections'), CONNECTIONS);
      await wrk.stop('SIGINT');
      t.notRegex(wrk.output(), /Socket errors|Non-2xx/);
      t.true(servedByAdded > 100);
      t.log(
        `${/\d+ requests in \S+s/.exec(wrk.output())[0]}, ${servedByAdded} of them to added servers`,
      );
    },
  );
}
