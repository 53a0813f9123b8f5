// Reads a target's address, and opens what it names. An engine has one output for each address.
import { createHash } from 'node:crypto';
import { fstatSync } from 'node:fs';
import { messageOf } from '../../base/diagnostics.js';
import type { LogTransport } from '../../model/generated/types.js';
import { formatAddress, parseAddress, type Address } from '../../net/address.js';
import { loadAddon } from '../../net/native/addon.js';
import type { LogOutput, LogTls } from '../../stream/listener.js';
import { DatagramOutput } from '../../telemetry/logs/datagrams.js';
import { LineWriter } from '../../telemetry/logs/line-writer.js';
import type { LogHost } from '../../telemetry/logs/ring.js';
import { StreamOutput } from '../../telemetry/logs/sender.js';

export type Opener = (host: LogHost) => LogOutput;

export function sharedOutput<T extends LogOutput>(host: LogHost, key: string, make: () => T): T {
  const { outputs } = host.shared;
  if (!outputs.has(key)) outputs.set(key, make());
  return outputs.get(key) as T;
}

function hashOf(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 8);
}

export function openSocket(
  host: LogHost,
  address: Address,
  transport: LogTransport,
  secured?: { tls: LogTls; identity: string },
): LogOutput {
  const { clock, diagnostics } = host;
  const octetCounting = transport === 'octet_counting';
  const tls = secured?.tls ?? null;
  const settings = { address, tls, octetCounting, connectTimeout: 5000, idleTimeout: 60_000 };
  const terms = secured === undefined ? '' : ` tls ${hashOf(secured.identity)}`;
  return sharedOutput(host, `${transport} ${formatAddress(address)}${terms}`, () =>
    transport === 'datagram'
      ? new DatagramOutput(address, clock, diagnostics)
      : new StreamOutput(settings, host),
  );
}

export function checkUnixDatagrams(): void {
  try {
    loadAddon();
  } catch (error) {
    throw new Error(`a Unix datagram socket needs the native addon, and ${messageOf(error)}`, {
      cause: error,
    });
  }
}

function inheritedFd(text: string, local: boolean): number {
  if (!local) throw new Error("only the sidecar's own files can name an fd");
  if (!/^\d{1,6}$/.test(text)) throw new Error(`"${text}" is not the number of an fd`);
  try {
    // A worker's lines go to the main process's fd.
    if (process.env.PILLION_WORKER === undefined) fstatSync(Number(text));
  } catch (error) {
    throw new Error(`fd ${text} is not open`, { cause: error });
  }
  return Number(text);
}

/** For any address but a ring's or a cluster's. `local`: it is from one of the sidecar's own files. */
export function compileOpener(address: string, local: boolean): Opener {
  const [, scheme, rest] = /^(udp|tcp|unix|unixgram|fd):(.*)$/s.exec(address) ?? [];
  if (address === 'stdout' || address === 'stderr' || scheme === 'fd') {
    const target = scheme === 'fd' ? inheritedFd(rest, local) : address;
    return (host) =>
      sharedOutput(
        host,
        address,
        () =>
          host.shared.relayLines?.(address) ?? new LineWriter(target, host.clock, host.diagnostics),
      );
  }
  if (scheme === undefined) {
    throw new Error(
      'must be stdout or stderr, or start with udp:, tcp:, unix:, unixgram:, ring:, cluster: or fd:',
    );
  }
  const unix = scheme.startsWith('unix');
  const where = parseAddress(unix ? `unix:${rest}` : rest);
  if (!unix && where.port === 0)
    throw new Error(`"${address}" needs a host, and a port other than 0`);
  if (scheme === 'unixgram') checkUnixDatagrams();
  const transport = scheme === 'udp' || scheme === 'unixgram' ? 'datagram' : 'newline';
  return (host) => openSocket(host, where, transport);
}
