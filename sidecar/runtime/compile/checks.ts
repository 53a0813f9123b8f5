// Compiles what a cluster or a server says of checks, agents, tracking and the state log.
import { loadPart } from '../../base/load.js';
import { isFieldValue, isToken } from '../../http/headers.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, splitServerName, within, type ResourceOf } from '../../model/resource.js';
import { fieldsOf } from '../../model/schema.js';
import { toByteString } from '../../net/latin1.js';
import { ADDED_PROBES } from '../../upstream/checks/added.js';
import { grpcSteps, httpSteps } from '../../upstream/checks/http.js';
import { tcpSteps } from '../../upstream/checks/pieces.js';
import * as presets from '../../upstream/checks/presets.js';
import { addressAt, probeOf, type Step } from '../../upstream/checks/run.js';
import type { Checking, CheckSettings, Probe } from '../../upstream/checks/settings.js';
import { checkName, inRange, required, timeout } from './fields.js';
import type { Language } from './rules.js';
import { compileTransport } from './transport.js';

const TIMES = [
  'interval',
  'fastInterval',
  'risingInterval',
  'downInterval',
  'timeout',
  'deadline',
] as const;
const REQUEST_FIELDS = [
  'method',
  'path',
  'host',
  'headers',
  'statuses',
  'bodyContains',
  'bodyHex',
  'expectHex',
  'expectWithin',
  'retriableStatuses',
  'protocol',
  'expectHeader',
  'degradedHeader',
] as const;

function checkSchedule(check: spec.Check): void {
  for (const key of TIMES)
    if (timeout([key], check[key], 1) === Infinity)
      throw new FieldError([key], 'must be more than 0');
  inRange(['port'], check.port ?? 0, 0, 65_535);
  const { host } = check;
  if (host !== undefined) within(['host'], () => addressAt(host, 1));
}

/** For a check that has none of the core's probes. */
function addedProbe(check: spec.Check): Probe | undefined {
  const key = fieldsOf('Check')
    .filter(({ oneof }) => oneof === 'probe')
    .map((field) => field.key as keyof spec.Check)
    .find((one) => check[one] !== undefined);
  if (key === undefined) return undefined;
  const stepsOf = ADDED_PROBES[key] as ((given: unknown) => Step[]) | undefined;
  if (stepsOf === undefined) throw new FieldError([key], 'this build has no such check');
  return within([key], () => probeOf(stepsOf(check[key])));
}

function compileProbe(check: spec.Check, language: Language): Probe | undefined {
  const script = (rules: readonly string[], http: spec.HttpProbe | null): Step[] => {
    const site = language.compiler.site(['check'], 'response');
    return loadPart(() => import('../../upstream/checks/script.js')).compileScript(
      rules,
      site,
      http,
    );
  };
  const ofHttp = (http: spec.HttpProbe): Step[] => {
    if (http.rules === undefined) return httpSteps(http);
    for (const key of REQUEST_FIELDS)
      if (http[key] !== undefined)
        throw new FieldError([key], 'cannot be given together with "rules"');
    return script(http.rules, http);
  };
  const ofTcp = (tcp: spec.TcpProbe): Step[] => {
    if (tcp.rules === undefined) return tcpSteps(tcp);
    if (tcp.sendHex ?? tcp.expectHex)
      throw new FieldError(['rules'], 'cannot be given together with "send_hex" or "expect_hex"');
    return script(tcp.rules, null);
  };
  const probe = <K extends keyof spec.Check>(
    key: K,
    stepsOf: (given: NonNullable<spec.Check[K]>) => Step[],
  ): Probe | undefined => {
    const given = check[key];
    return given ? within([key], () => probeOf(stepsOf(given))) : undefined;
  };
  if (check.command !== undefined) {
    required(['command', 'program'], check.command.program);
    return loadPart(() => import('../../upstream/checks/command.js')).commandProbe(check.command);
  }
  return (
    probe('http', ofHttp) ??
    probe('tcp', ofTcp) ??
    probe('grpc', grpcSteps) ??
    probe('tlsHello', presets.tlsHelloSteps) ??
    probe('redis', presets.redisSteps) ??
    probe('smtp', presets.smtpSteps) ??
    probe('mysql', presets.mysqlSteps) ??
    probe('postgres', presets.postgresSteps) ??
    probe('ldap', presets.ldapSteps) ??
    addedProbe(check)
  );
}

function compileCheck(check: spec.Check, language: Language): CheckSettings {
  const { transport, scriptTls, uniqueId, ...plain } = check;
  const probe = within(['check'], () => {
    checkSchedule(check);
    inRange(['rise'], check.rise ?? 1, 1, 1_000_000);
    inRange(['fall'], check.fall ?? 1, 1, 1_000_000);
    inRange(['jitter'], check.jitter ?? 0, 0, 50);
    if (check.deadline !== undefined && check.timeout !== undefined)
      throw new FieldError(['deadline'], 'cannot be given together with "timeout"');
    if (!isFieldValue(toByteString(check.authority ?? '')))
      throw new FieldError(['authority'], 'cannot be sent in a header');
    if (check.downHeader !== undefined && !isToken(check.downHeader))
      throw new FieldError(['downHeader'], `"${check.downHeader}" is not a header`);
    return compileProbe(check, language);
  });
  return {
    ...plain,
    ...(check.authority && { authority: toByteString(check.authority) }),
    ...(check.downHeader && { downHeader: check.downHeader.toLowerCase() }),
    // A server's own probe must hide its cluster's command too.
    ...(probe && { probe, command: check.command }),
    ...(transport && { transport: compileTransport(transport, language, ['check', 'transport']) }),
    ...(scriptTls && {
      scriptTls: compileTransport({ tls: scriptTls }, language, ['check', 'scriptTls']),
    }),
    ...(uniqueId && {
      uniqueId: language.compiler.format(['check', 'uniqueId'], uniqueId, 'response'),
    }),
  };
}

function trackedName({ name = '', track, check }: spec.Server): string | undefined {
  if (track === undefined) return undefined;
  const full = track.includes('/') ? track : `${splitServerName(name)[0]}/${track}`;
  for (const part of splitServerName(full)) checkName(['track'], part);
  if (full === name) throw new FieldError(['track'], 'a server cannot track itself');
  if (check?.enabled) throw new FieldError(['track'], 'cannot be given together with a check');
  return full;
}

export function compileChecking(
  resource: ResourceOf<'cluster' | 'server'>,
  language: Language,
): Checking {
  const { check, agent } = resource.spec;
  const { stateLog, emailAlert } = resource.spec as spec.Cluster;
  if (agent !== undefined) within(['agent'], () => checkSchedule(agent));
  const compileLog = (given: spec.StateLog): Checking['log'] => {
    const { StateLogger } = loadPart(() => import('../../filters/log/state-log.js'));
    return new StateLogger(given, {
      local: resource.locate !== undefined,
      // A cluster does not wait for another, which could be itself.
      need: (need) =>
        need.kind !== 'cluster' && language.needs.push({ ...need, field: ['stateLog'] }),
    });
  };
  return {
    check: check && compileCheck(check, language),
    agent,
    track: trackedName(resource.spec as spec.Server),
    log: stateLog && within(['stateLog'], () => compileLog(stateLog)),
    alerts:
      emailAlert &&
      within(
        ['emailAlert'],
        () =>
          new (loadPart(() => import('../../filters/log/email-alert.js')).EmailAlerter)(emailAlert),
      ),
  };
}
