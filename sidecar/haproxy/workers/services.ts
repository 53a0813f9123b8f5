// The stats page and the exporter: a worker takes the request, and the main process makes the answer.
import { loadPart } from '../../base/load.js';
import { Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { Service } from '../../rules/views.js';
import type { Engine } from '../../runtime/engine.js';
import type { Remote } from '../../workers/relay.js';
import type { CliHost } from '../cli/command.js';
import type * as Answers from '../services/answers.js';
import { MODULES } from '../services/index.js';
import type { MainCalls, ServiceCall } from './calls.js';

const answers = (): typeof Answers => loadPart(() => import('../services/answers.js'));

function relay(service: string, main: Remote<MainCalls>): Service {
  return answers().serviceOf(async (context, args, local) => {
    const { method, path, query, authority, headers } = context.request as RequestHead;
    const { status, fields, body } = await main.call('serve', {
      service,
      args,
      local,
      head: { method, path, query, authority },
      fields: headers.fields,
      body: Buffer.from(context.payload('request').bytes),
    });
    return { status, fields, body: [{ raw: body }] };
  });
}

export function relayServices({ shared }: Engine, main: Remote<MainCalls>): void {
  for (const name of Object.keys(MODULES)) {
    let service: Service | undefined;
    shared.services.set(name, (...call) => (service ??= relay(name, main))(...call));
  }
}

export async function answerService(
  engine: Engine,
  host: CliHost,
  { service, args, local, head, fields, body }: ServiceCall,
): Promise<ReturnType<MainCalls['serve']>> {
  await engine.workers?.gather();
  const module = MODULES[service]();
  const asking = {
    request: { ...head, headers: new Headers(fields) } as RequestHead,
    payload: () => ({ bytes: body, complete: true }),
  };
  const answer = await module.answerer(engine, host)(asking, args, local);
  const bytes = await answers().gather(answer.body, { failure: null });
  return { status: answer.status, fields: answer.fields, body: bytes.toString() };
}
