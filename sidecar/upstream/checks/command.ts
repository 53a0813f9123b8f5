// The probe that runs a program.
import { spawn } from 'node:child_process';
import type { CommandProbe } from '../../model/generated/types.js';
import { parseAddress } from '../../net/address.js';
import { addressOf } from './run.js';
import type { Probe, Trial, Verdict } from './settings.js';

function environmentOf(trial: Trial): Record<string, string> {
  const { server } = trial;
  const { cluster, transport, limits } = server;
  const { family, host, port } = addressOf(trial);
  const http = (transport.protocol ?? 'http1').replace('http', 'h');
  return {
    HAPROXY_PROXY_NAME: cluster.name,
    HAPROXY_PROXY_ID: String(cluster.settings.id),
    HAPROXY_SERVER_NAME: server.name,
    HAPROXY_SERVER_ID: String(server.id),
    HAPROXY_SERVER_ADDR: host.replaceAll('\0', '@'),
    HAPROXY_SERVER_PORT: family === 'unix' ? '' : String(port),
    HAPROXY_SERVER_CURCONN: String(server.active),
    HAPROXY_SERVER_MAXCONN: String(limits.maxStreams === Infinity ? 0 : limits.maxStreams),
    HAPROXY_SERVER_SSL: transport.tls === null ? '0' : '1',
    HAPROXY_SERVER_PROTO: cluster.settings.mode === 'tcp' ? 'tcp' : http,
  };
}

export function commandProbe({
  program = '',
  args,
  searchPath,
  keepEnvironment,
  proxyAddress,
}: CommandProbe): Probe {
  const proxy = proxyAddress === undefined ? null : parseAddress(proxyAddress);
  const proxyHost = proxy?.host ?? '';
  const proxyPort = proxy === null || proxy.family === 'unix' ? '' : String(proxy.port);
  return (trial) => {
    const own = environmentOf(trial);
    const env = {
      ...(keepEnvironment && process.env),
      ...((searchPath || !keepEnvironment) && { PATH: searchPath ?? '' }),
      ...own,
      HAPROXY_PROXY_ADDR: proxyHost,
      HAPROXY_PROXY_PORT: proxyPort,
    };
    const usual = [
      proxyHost || 'NOT_USED',
      proxyPort || 'NOT_USED',
      own.HAPROXY_SERVER_ADDR,
      own.HAPROXY_SERVER_PORT,
    ];
    // In a group of its own, so that what it has started ends with it.
    const child = spawn(program, args ?? usual, { env, stdio: 'ignore', detached: true });
    let over = false;
    const finish = (verdict: Verdict): void => {
      if (over) return;
      over = true;
      trial.server.cluster.driver.clock.tick();
      trial.onVerdict(verdict);
    };
    child.on('error', ({ message }) => finish({ status: 'PROCERR', description: message }));
    child.on('exit', (code, signal) =>
      finish({
        status: code === 0 ? 'PROCOK' : 'PROCERR',
        code: code ?? 0,
        description: signal ?? '',
      }),
    );
    trial.onConnected();
    return {
      overdue: () => ({ status: 'PROCTOUT' }),
      cancel() {
        if (!over && child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
        over = true;
      },
    };
  };
}
