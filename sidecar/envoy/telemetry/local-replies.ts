// The filter that rewrites the proxy's own responses, with the conditions and formats of Envoy's logs.
import { compileEdits, fieldValue, type Edits } from '../../filters/header-edits.js';
import type { FilterKind, FilterSite } from '../../filters/kind.js';
import { isBodiless, reasonFor, type ResponseHead } from '../../http/message.js';
import type { LocalReplies, ReplyFormat, ReplyMapper } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { NO_PAYLOAD } from '../../stream/flow.js';
import type { Filter } from '../../stream/filter.js';
import type { ReplyStyle } from '../../stream/replies.js';
import type { Stream } from '../../stream/stream.js';
import { compileFormat, type Format } from './format.js';
import { compileJsonFormat } from './json-format.js';
import { compileLogCondition, type LogTest } from './log-condition.js';
import { LOCAL_REPLY_BODY } from './operators.js';
import { responseDetails } from './outcome.js';

interface BodyFormat {
  readonly write: Format;
  readonly contentType: string;
}

interface Mapper {
  readonly holds: LogTest;
  readonly status: number | undefined;
  readonly body: Buffer | undefined;
  readonly format: BodyFormat | undefined;
  readonly edit: Edits | null;
}

function compileBody(field: FieldPath, format: ReplyFormat | undefined): BodyFormat | undefined {
  if (format === undefined) return undefined;
  const { text = '', json, omitEmpty = false } = format;
  const usualType = json === undefined ? 'text/plain' : 'application/json';
  const write = within(field, () =>
    json === undefined
      ? compileFormat(text, omitEmpty ? '' : '-')
      : compileJsonFormat(json, omitEmpty),
  );
  const contentType = fieldValue([...field, 'contentType'], format.contentType ?? usualType);
  return { write, contentType };
}

function compileMapper(field: FieldPath, mapper: ReplyMapper, site: FilterSite): Mapper {
  const { only = {}, status, body } = mapper;
  if (status !== undefined && (status < 200 || status > 599))
    throw new FieldError([...field, 'status'], 'must be from 200 to 599');
  return {
    holds: within([...field, 'only'], () => compileLogCondition(only)),
    status,
    body: body === undefined ? undefined : Buffer.from(body),
    format: compileBody([...field, 'format'], mapper.format),
    edit: compileEdits([...field, 'headers'], mapper.headers, 'response', site),
  };
}

class LocalReplyFilter implements Filter {
  readonly name: string;
  readonly explains = true;
  private readonly mappers: readonly Mapper[];
  private readonly format: BodyFormat | undefined;
  /** Each style that a stream has come with, and the one that rewrites before it. */
  private readonly styles = new WeakMap<ReplyStyle, ReplyStyle>();

  constructor({ mappers = [], format }: LocalReplies, site: FilterSite) {
    this.name = site.name;
    this.mappers = mappers.map((one, index) => compileMapper(['mappers', index], one, site));
    this.format = compileBody(['format'], format);
  }

  attach(stream: Stream): null {
    const usual = stream.replyStyle;
    if (usual !== null) stream.replyStyle = this.styles.get(usual) ?? this.wrap(usual);
    return null;
  }

  private wrap(usual: ReplyStyle): ReplyStyle {
    const style: ReplyStyle = {
      resetsCalls: usual.resetsCalls,
      headLimit: usual.headLimit,
      pageFor: (stream, failure) => usual.pageFor(stream, failure),
      adapt: (stream, head, body) =>
        usual.adapt(stream, head, this.rewrite(stream as Stream, head, body)),
    };
    this.styles.set(usual, style);
    return style;
  }

  private rewrite(stream: Stream, head: ResponseHead, given: Buffer): Buffer {
    // Envoy sends the answer to a preflight as if a server had given it.
    if (responseDetails(stream) === 'cors_response') return given;
    const { headers } = head;
    const usualType = headers.get('content-type');
    const mapper = this.mappers.find(({ holds }) => holds(stream));
    // A type that the mapper gives stands in the place of the usual one.
    headers.remove('content-type');
    mapper?.edit?.(stream, headers);
    if (mapper?.status !== undefined) {
      head.status = mapper.status;
      head.reason = reasonFor(mapper.status);
    }
    const format = mapper?.format ?? this.format;
    let body = mapper?.body ?? given;
    stream.state.set(LOCAL_REPLY_BODY, body.toString('latin1'));
    if (format !== undefined) body = Buffer.from(format.write(stream), 'latin1');
    if (isBodiless('GET', head.status)) body = NO_PAYLOAD.bytes;
    if (body.length === 0) headers.remove('content-type');
    else if (stream.grpc || !headers.has('content-type'))
      headers.set('content-type', format?.contentType ?? usualType ?? 'text/plain');
    return body;
  }
}

export const conditionRefusal = 'give its mappers conditions instead';

export const create: FilterKind<LocalReplies> = (spec, site) => new LocalReplyFilter(spec, site);
