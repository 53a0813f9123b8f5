// Polls a REST discovery service.
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import type { Timer } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { gatherBytes, MAX_FILE_BYTES } from '../../base/text.js';
import type { Target } from '../../discovery/ads-client.js';
import { connectOptionsOf } from '../../discovery/credentials.js';
import type { XdsNode } from '../../model/ads.js';
import { describeFault, documentOf, type ResourceDocument } from '../config/documents.js';
import type { RestServer } from '../config/sources.js';
import type { Interest } from './feed.js';
import type { Link, LinkContext } from './links.js';
import { SERVICES } from './types.js';

const NOT_MODIFIED = 304;

interface StructValue {
  readonly structValue?: { readonly fields: Record<string, StructValue> };
  readonly listValue?: { readonly values: readonly StructValue[] };
}

function plainOf(value: StructValue): unknown {
  const { structValue, listValue } = value;
  if (listValue !== undefined) return listValue.values.map(plainOf);
  if (structValue === undefined) return 'nullValue' in value ? null : Object.values(value)[0];
  const fields = Object.entries(structValue.fields);
  return Object.fromEntries(fields.map(([key, one]) => [key, plainOf(one)]));
}

function nodeJson({ id, cluster, locality, metadata, userAgentName }: XdsNode): object {
  return {
    id,
    cluster,
    locality: locality && {
      region: locality.region,
      zone: locality.zone,
      sub_zone: locality.subZone,
    },
    metadata: metadata ? plainOf({ structValue: metadata } as StructValue) : undefined,
    user_agent_name: userAgentName,
  };
}

function placeOf({ address }: Target): http.RequestOptions {
  if (address.startsWith('unix:')) return { socketPath: address.slice('unix:'.length) };
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon).replace(/^\[|\]$/g, ''), port: address.slice(colon + 1) };
}

export class RestLink implements Link {
  private readonly ending = new AbortController();
  private timer: Timer | null = null;
  private failures = 0;
  private isAway = false;

  constructor(
    private readonly server: RestServer,
    private readonly interest: Interest,
    private readonly subject: string,
    private readonly context: LinkContext,
  ) {
    void this.poll();
  }

  close(): void {
    this.ending.abort();
    this.timer?.cancel();
  }

  private async poll(): Promise<void> {
    const { targets, refreshDelay } = this.server;
    const { clock, diagnostics } = this.context;
    const target = targets[this.failures % targets.length];
    try {
      const body = await this.fetch(target);
      this.isAway = false;
      if (body !== null) await this.interest.receiveText((only) => this.read(body, only, target));
    } catch (error) {
      if (this.ending.signal.aborted) return;
      const message = `no ${this.subject} at ${target.address}, retrying: ${messageOf(error)}`;
      diagnostics[this.isAway ? 'debug' : 'warn']('xds', message);
      this.isAway = true;
      this.failures++;
    }
    if (this.ending.signal.aborted) return;
    // Like Envoy, it adds up to as much again, so that a fleet does not ask all at once.
    this.timer = clock.after(refreshDelay * (1 + Math.random()), () => void this.poll());
  }

  private read(body: Buffer, only: string | null, { address }: Target): ResourceDocument {
    try {
      return documentOf(JSON.parse(body.toString()), this.interest.feed.kind, only);
    } catch (error) {
      // The parser's own message would quote the text, which may have a key in it.
      const reason = error instanceof SyntaxError ? 'it is not JSON' : describeFault(error);
      throw new Error(`the answer of ${address}: ${reason}`, { cause: error });
    }
  }

  /** Null if nothing has changed. */
  private async fetch(target: Target): Promise<Buffer | null> {
    const { typeUrl, version, names, feed } = this.interest;
    const { clock, node } = this.context;
    const { tls, authority } = target;
    const request = (tls ? https : http).request({
      ...placeOf(target),
      ...(tls && connectOptionsOf(tls)),
      agent: false,
      method: 'POST',
      path: `/v3/discovery:${SERVICES[feed.kind].rest}`,
      headers: { 'content-type': 'application/json', ...(authority && { host: authority }) },
      signal: this.ending.signal,
    });
    // An error that comes after the head also ends the reading of the body.
    request.on('error', () => {});
    const deadline = clock.after(this.server.requestTimeout, () =>
      request.destroy(new Error('it did not answer in time')),
    );
    const question = {
      version_info: version || undefined,
      node: nodeJson(node),
      resource_names: names ? [...names] : undefined,
      type_url: typeUrl,
    };
    try {
      request.end(JSON.stringify(question));
      const [response] = (await once(request, 'response')) as [http.IncomingMessage];
      if (response.statusCode === NOT_MODIFIED) return null;
      if (response.statusCode !== 200) throw new Error(`its status is ${response.statusCode}`);
      return await gatherBytes(response, MAX_FILE_BYTES);
    } finally {
      deadline.cancel();
      request.destroy();
    }
  }
}
