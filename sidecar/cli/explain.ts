// `pillion explain`: asks a running sidecar, or an engine made from files, and prints the answer.
import { once } from 'node:events';
import http from 'node:http';
import { text } from 'node:stream/consumers';
import type { Explanation, Question } from '../admin/explain/report.js';
import { Diagnostics, messageOf, printable } from '../base/diagnostics.js';
import { describeRejection, type Resource } from '../model/resource.js';
import { parseAddress } from '../net/address.js';
import type { ExtensionOptions } from '../runtime/extension-options.js';

const TIMEOUT = 15_000;
const MARKS = {
  matched: 'yes ',
  'not matched': 'no  ',
  passed: 'pass',
  answered: 'stop',
  skipped: 'skip',
};

export async function askSidecar(
  admin: string,
  { headers = [], ...rest }: Question,
): Promise<Explanation> {
  const given = Object.entries(rest).filter(([, value]) => value !== undefined);
  const path = `/explain?${new URLSearchParams([...given, ...headers.map((line) => ['header', line])] as [string, string][])}`;
  const { family, host, port } = parseAddress(admin);
  const where = family === 'unix' ? { socketPath: host } : { host, port };
  const request = http.get({
    ...where,
    path,
    headers: { host: 'localhost' },
    signal: AbortSignal.timeout(TIMEOUT),
  });
  const [response] = await once(request, 'response').catch((error) => {
    throw new Error(
      `no sidecar answers at ${admin} (${messageOf(error)}); give --admin, or --config to explain a file`,
    );
  });
  const body = await text(response);
  if (response.statusCode === 200) return JSON.parse(body);
  throw new Error(body.startsWith('{') ? JSON.parse(body).error : body.trim());
}

/** Nothing is bound, checked, resolved or connected to. */
export async function askFiles(
  resources: readonly Resource[],
  question: Question,
  options: ExtensionOptions = {},
): Promise<Explanation> {
  const [{ Engine }, { explain }] = await Promise.all([
    import('../runtime/engine.js'),
    import('../admin/explain/index.js'),
  ]);
  const quiet = {
    check: undefined,
    agent: undefined,
    track: undefined,
    stateLog: undefined,
    tracing: undefined,
  };
  const put = resources
    .filter(({ kind }) => kind !== 'peerGroup' && kind !== 'logForwarder')
    .map((resource) => {
      const dns = resource.kind === 'server' &&
        resource.spec.dns && {
          dns: { ...resource.spec.dns, follow: 'none', initialAddress: '192.0.2.1' },
        };
      return { ...resource, spec: { ...resource.spec, ...quiet, ...dns } } as Resource;
    });
  const engine = await Engine.create({ ...options, diagnostics: new Diagnostics(() => {}) });
  engine.listeners.ports.offline = true;
  try {
    const rejections = await engine.apply({ source: 'file', put, complete: true });
    if (rejections.length > 0) throw new Error(rejections.map(describeRejection).join('\n'));
    return await explain(engine, question);
  } finally {
    await engine.close();
  }
}

export function render({
  listener,
  via,
  steps,
  summary,
  outcome,
  request,
  responseHeaders = [],
  servers,
}: Explanation): string {
  const fields = (pairs: Explanation['request']['headers']): string[] =>
    pairs.map(([name, value]) => `  ${name}: ${value}`);
  const lines = [
    `Listener ${listener}${via.length > 0 ? `, by way of ${via.join(' and ')}` : ''}`,
    ...steps.flatMap(({ kind, label, place, text, result, reasons, changes }) => [
      `  ${MARKS[result]}  ${kind === 'filter' && label !== 'settings' ? label : `${place ?? label}  ${text}`}`,
      ...[...reasons, ...changes].map((line) => `          ${line}`),
    ]),
    '',
    summary,
    ...(outcome === 'forwarded'
      ? [`  ${request.method} ${request.target}`, ...fields(request.headers)]
      : fields(responseHeaders)),
    ...(servers.length > 0 ? ['', 'Servers'] : []),
    ...servers.map(
      ({ name, address, status, weight, check }) =>
        `  ${name}  ${address}  ${status}, weight ${weight}${check ? `, last check ${check}` : ''}`,
    ),
  ];
  return lines.map(printable).join('\n');
}
