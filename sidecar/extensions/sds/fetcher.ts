// Subscribes to one secret's certificate and authorities, and puts each new version in force.
import { resolve } from 'node:path';
import { AdsClient, type Delivery, type Subscriber } from '../../discovery/ads-client.js';
import { describeFault } from '../../envoy/config/documents.js';
import { Part } from '../../envoy/config/part.js';
import { decodeAny } from '../../envoy/config/schema.js';
import { keyPairOf, revocationsOf, trustedOf } from '../../envoy/config/secret-parts.js';
import { MESSAGES, OWN_STREAM_PING, serviceOf } from '../../envoy/xds/types.js';
import type { Sds, Secret } from '../../model/generated/types.js';
import type { Engine } from '../../runtime/engine.js';
import { stampOf, type SdsProvision } from './provision.js';

type Role = 'certificate' | 'trust';

const TYPE_URL = `type.googleapis.com/envoy.${MESSAGES.secret}`;

function namesFile({ trustDomains = [], ...parts }: Secret): boolean {
  return [parts, ...trustDomains].flatMap(Object.keys).some((key) => key.endsWith('File'));
}

function partsOf(role: Role, secret: Part): Secret {
  const context = role === 'trust' ? secret.need('validation_context') : undefined;
  const parts = context
    ? { ...trustedOf(context), ...revocationsOf(context) }
    : keyPairOf(secret.need('tls_certificate'));
  if (namesFile(parts)) secret.refuse(null, 'it names a file, and must have its PEM in place');
  secret.finish();
  return parts;
}

export class Fetcher {
  private readonly roles: Role[];
  private readonly clients: AdsClient[];
  private readonly received: Partial<Record<Role, Secret>> = {};
  private turn: Promise<unknown> = Promise.resolve();
  private closed = false;

  constructor(
    private readonly engine: Engine,
    private readonly name: string,
    private readonly sds: Sds,
  ) {
    this.roles = (['certificate', 'trust'] as const).filter((role) => sds[role] !== undefined);
    this.clients = this.roles.map((role) => this.subscribe(role));
  }

  close(): void {
    this.closed = true;
    for (const client of this.clients) client.close();
  }

  private subscribe(role: Role): AdsClient {
    const { clock, diagnostics } = this.engine;
    const asked = this.sds[role] ?? '';
    const subscriber = {
      typeUrl: TYPE_URL,
      version: '',
      names: new Set([asked]),
      hasRefusals: false,
      heldVersions: () => [],
      receive: async (delivery: Delivery): Promise<string> => {
        const taking = this.turn.then(() => this.take(role, delivery));
        this.turn = taking.catch(() => undefined);
        const problem = await taking.then(() => '', describeFault);
        if (problem === '') subscriber.version = delivery.version;
        else diagnostics.warn('sds', `secret "${this.name}": "${asked}" is refused: ${problem}`);
        return problem;
      },
    } satisfies Subscriber;
    const options = {
      address: `unix:${resolve(this.sds.socket ?? '')}`,
      protocol: 'sotw',
      nodeIn: 'every',
      pingInterval: OWN_STREAM_PING,
      service: { path: serviceOf('secret', 'sotw'), server: `secret "${asked}"` },
    } as const;
    const node = { id: 'pillion', cluster: 'pillion', userAgentName: 'pillion' };
    const client = new AdsClient(options, node, [subscriber], () => {}, clock, diagnostics);
    void client.connect();
    return client;
  }

  private async take(role: Role, { resources }: Delivery): Promise<void> {
    for (const { resource } of resources) {
      if (!resource || this.closed) continue;
      if (resource.type_url !== TYPE_URL) throw new Error(`its type is ${resource.type_url}`);
      const secret = new Part(decodeAny(TYPE_URL, resource.value), [], () => {});
      if (secret.text('name') !== this.sds[role]) continue;
      const parts = partsOf(role, secret);
      await this.provide({ ...this.received, [role]: parts });
      this.received[role] = parts;
    }
  }

  /** Until all that is asked for has come, what has is only checked. */
  private async provide(received: Partial<Record<Role, Secret>>): Promise<void> {
    const { engine, name } = this;
    const parts = { ...received.certificate, ...received.trust };
    if (this.roles.some((role) => received[role] === undefined))
      return engine.secrets.check({ kind: 'secret', name, spec: { name, ...parts } });
    const isFirst = !engine.shared.secrets.has(name);
    const provision: SdsProvision = { fetched: { stamp: stampOf(this.sds), parts } };
    await engine.secrets.keeper.provide(name, provision);
    // An update with nothing in it lets what has waited for the secret start.
    if (isFirst && !engine.closing) await engine.apply({ source: 'runtime' });
  }
}
