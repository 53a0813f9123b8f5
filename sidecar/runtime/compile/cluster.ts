// Turns Cluster and Server resources into the settings that upstream/ works with.
import type * as Outputs from '../../filters/log/outputs.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, splitServerName, within, type ResourceOf } from '../../model/resource.js';
import { parseAddress } from '../../net/address.js';
import type { ClusterSettings } from '../../upstream/cluster.js';
import type { ServerSettings } from '../../upstream/server.js';
import {
  checkName,
  headerCase,
  headerName,
  inRange,
  optionalTimeout,
  required,
  timeout,
} from './fields.js';
import { compileLogBalancing } from './log.js';
import { Language, loadPart } from './rules.js';

export function compileCluster(resource: ResourceOf<'cluster'>): ClusterSettings {
  const cluster = resource.spec;
  const { name, timeouts, retry, pool } = cluster;
  checkName(['name'], name);
  const language = new Language(resource);
  const rules = language.ruleSets();
  const log = compileLogBalancing(cluster, language);
  language.finish();
  const { serverNameHeader } = cluster;
  return {
    id: cluster.id ?? 0,
    state: cluster.state ?? 'published',
    needs: language.needs,
    headerCase: headerCase(cluster.headerCase),
    serverNameHeader:
      serverNameHeader === undefined ? null : headerName(['serverNameHeader'], serverNameHeader),
    tarpitTimeout: timeout(['timeouts', 'tarpit'], timeouts?.tarpit, 5000),
    serverFinTimeout: optionalTimeout(['timeouts', 'serverFin'], timeouts?.serverFin),
    connectTimeout: timeout(['timeouts', 'connect'], timeouts?.connect, 5000),
    serverTimeout: timeout(['timeouts', 'server'], timeouts?.server, 60_000),
    tunnelTimeout: timeout(['timeouts', 'tunnel'], timeouts?.tunnel, 3_600_000),
    retries: inRange(['retry', 'retries'], retry?.retries ?? 2, 0, 100),
    retryDelay: 25,
    rules,
    log,
    maxIdle: inRange(['pool', 'maxIdle'], pool?.maxIdle ?? 1024, 0, 1_000_000),
    idleTimeout: timeout(['pool', 'idleTimeout'], pool?.idleTimeout, 30_000),
  };
}

export function compileServer(server: spec.Server): ServerSettings {
  const parts = splitServerName(required(['name'], server.name));
  if (parts.includes('')) throw new FieldError(['name'], 'must have the form "cluster/name"');
  for (const part of parts) checkName(['name'], part);
  const address = within(['address'], () => parseAddress(required([], server.address)));
  if (address.family !== 'unix' && address.port === 0) {
    throw new FieldError(['address'], 'a server needs a port other than 0');
  }
  if (address.family === 'unix' && server.logTransport === 'datagram') {
    const { checkUnixDatagrams } = loadPart<typeof Outputs>('filters/log/outputs.js');
    within(['address'], checkUnixDatagrams);
  }
  return {
    id: server.id ?? 0,
    address,
    weight: inRange(['weight'], server.weight ?? 1, 0, 65_535),
    state: server.state ?? 'ready',
    backup: server.backup === true,
    logTransport: server.logTransport ?? 'newline',
  };
}
