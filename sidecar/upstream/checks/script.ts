// Compiles HAProxy's tcp-check and http-check rules into steps.
import { lookUp } from '../../base/suggest.js';
import { isToken } from '../../http/headers.js';
import type { HttpProbe } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { Site } from '../../rules/context.js';
import { compileExpression } from '../../rules/expression.js';
import { compileFormat } from '../../rules/format.js';
import { Words, type Read } from '../../rules/keyword.js';
import { parseBounded, parseHex, toInt } from '../../rules/sample.js';
import { parseCalls, splitWords } from '../../rules/syntax.js';
import { unsetVariable, writeVariable } from '../../rules/variables.js';
import { compileExpect, TCP_SCRIPT, type Samples } from './expect-rule.js';
import { sendRequest, USUAL_STATUSES, type RequestTerms, type Text } from './http.js';
import { addressAt, connect, WAIT, type ConnectTerms, type Run, type Step } from './run.js';

const MAX_RULES = 256;

class ScriptCompiler implements Samples {
  private readonly steps: Step[] = [];
  private connection: ConnectTerms | null = null;
  private last: 'connect' | 'send' | 'expect' | null = null;
  private comment: string | null = null;
  /** Of the rule being read; 0 for one that the script has left out. */
  private number = 0;
  private hasWrittenConnect = false;

  /** `http` is null for a TCP script. */
  constructor(
    private readonly site: Site,
    private readonly http: HttpProbe | null,
  ) {}

  format(text: string): Text {
    const format = compileFormat(text, this.site);
    return (run) => format(run.context);
  }

  integer(expression: string): (run: Run) => number | undefined {
    const read = this.expression(expression);
    return (run) => {
      const value = toInt(read(run.context) ?? '');
      return value === undefined ? undefined : Number(value);
    };
  }

  add(line: string, number = 0): void {
    this.number = number;
    const words = new Words(splitWords(toByteString(line)));
    const [{ name, args }] = parseCalls(words.take('the action'));
    const bytes = (text: string): Buffer => Buffer.from(text, 'latin1');
    const ofTcp = {
      send: () => this.sendBytes(words, bytes, false),
      'send-lf': () => this.sendBytes(words, bytes, true),
      'send-binary': () => this.sendBytes(words, parseHex, false),
      'send-binary-lf': () => this.sendBytes(words, parseHex, true),
    };
    const actions: Record<string, () => void> = {
      ...(this.http ? { send: () => this.sendRequest(words) } : ofTcp),
      connect: () => this.connect(words),
      expect: () => this.expect(words),
      comment: () => (this.comment = words.take('the comment')),
      'set-var': () => {
        const read = this.expression(words.take('the expression'));
        this.setVariable(args, (run) => read(run.context));
      },
      'set-var-fmt': () => this.setVariable(args, this.format(words.take('the format'))),
      'unset-var': () => {
        const unset = unsetVariable(args[0]);
        this.steps.push({ act: (run) => void unset(run.context) });
      },
    };
    lookUp(actions, name, 'action')();
    if (words.rest().length > 0) throw new Error(`unexpected "${words.rest()[0]}"`);
  }

  finish(): Step[] {
    if (this.http && this.last !== 'expect') this.add(`expect status ${USUAL_STATUSES}`);
    this.supplyConnect();
    return this.steps;
  }

  private expression(text: string): Read {
    return compileExpression(parseCalls(text), this.site).one;
  }

  private push(kind: 'connect' | 'send' | 'expect', step: Step, title: string = kind): void {
    const comment = this.comment === null ? '' : ` comment: '${this.comment}'`;
    const place =
      this.number === 0
        ? ' at initial connection step of tcp-check'
        : ` at step ${this.number} of tcp-check (${title})${comment}`;
    this.steps.push(this.http ? step : { ...step, place });
    this.last = kind;
    this.comment = null;
  }

  /** Adds a rule that the script has left out. A comment stays for the rule that it was written for. */
  private supply(line: string): void {
    const { comment, number } = this;
    this.comment = null;
    this.add(line);
    this.comment = comment;
    this.number = number;
  }

  private supplyConnect(): void {
    if (this.connection === null) this.supply('connect default');
  }

  private takeOptions(words: Words, options: Record<string, () => unknown>): void {
    const all = { ...options, comment: () => (this.comment = words.take('the comment')) };
    while (words.rest().length > 0) lookUp(all, words.take(''), 'option')();
  }

  private setVariable(args: readonly string[], read: (run: Run) => ReturnType<Read>): void {
    const write = writeVariable(args);
    const act = (run: Run): undefined => {
      const sample = read(run);
      if (sample !== undefined) write(run.context, sample);
    };
    this.steps.push({ act });
  }

  private takePort(text: string): ConnectTerms['port'] {
    if (/^\d+$/.test(text)) {
      const port = parseBounded(text, 1, 65_535);
      return () => port;
    }
    const read = this.integer(text);
    return (run) => parseBounded(String(read(run) ?? 0), 0, 65_535);
  }

  private connect(words: Words): void {
    const terms: ConnectTerms = (this.connection = { http: this.http !== null });
    const protocols = { h1: 'http1', h2: 'http2', fcgi: 'fastcgi', none: undefined } as const;
    let title = 'connect';
    this.hasWrittenConnect = this.number > 0;
    this.takeOptions(words, {
      default: () => (terms.usual = true),
      addr: () => {
        const text = words.take('the address');
        const [, host = text, port] = /^([^:]*|\[.*]):(\d+)$/.exec(text) ?? [];
        terms.host = addressAt(host.replace(/^\[(.*)]$/, '$1'), 1).host;
        if (port !== undefined) terms.port ??= this.takePort(port);
      },
      port: () => {
        const text = words.take('the port');
        terms.port = this.takePort(text);
        if (/^\d+$/.test(text)) title = `connect port ${text}`;
      },
      ssl: () => (terms.tls = true),
      sni: () => (terms.sni = words.take('the name')),
      alpn: () => (terms.alpn = words.take('the protocols').split(',')),
      proto: () => (terms.protocol = lookUp(protocols, words.take('the protocol'), 'protocol')),
      'send-proxy': () => (terms.proxyHeader = true),
      'via-socks4': () => (terms.socks4 = true),
      linger: () => (terms.linger = true),
    });
    if (terms.protocol && !this.http) throw new Error('"proto" needs an HTTP script');
    if (this.http || this.number === 0) return this.push('connect', connect(terms));
    const act: Step['act'] = (run) => {
      const outcome = run.connect(terms);
      return outcome === WAIT ? WAIT : outcome && { description: TCP_SCRIPT, ...outcome };
    };
    this.push('connect', { act }, title);
  }

  private sendBytes(words: Words, parse: (text: string) => Buffer, isFormat: boolean): void {
    this.supplyConnect();
    const text = words.take('the data');
    const data = isFormat ? this.format(text) : parse(text);
    this.takeOptions(words, {});
    this.push('send', {
      act(run) {
        run.open.write(Buffer.isBuffer(data) ? data : parse(data(run)));
        return { status: 'L7OK', description: TCP_SCRIPT };
      },
    });
  }

  private sendRequest(words: Words): void {
    this.supplyConnect();
    if (this.last !== 'connect') throw new Error('each "send" needs a "connect" before it');
    const terms: RequestTerms = {
      method: 'OPTIONS',
      target: () => '/',
      version: '1.0',
      fields: [],
    };
    const literal = (what: string): Text => {
      const text = words.take(what);
      return () => text;
    };
    const token = (what: string): string => {
      const text = words.take(what);
      if (!isToken(text)) throw new Error(`"${text}" cannot be ${what}`);
      return text;
    };
    const versions = {
      'HTTP/1.0': '1.0',
      'HTTP/1.1': '1.1',
      'HTTP/2': '1.1',
      'HTTP/2.0': '1.1',
    } as const;
    this.takeOptions(words, {
      meth: () => (terms.method = token('the method')),
      uri: () => (terms.target = literal('the URI')),
      'uri-lf': () => (terms.target = this.format(words.take('the format'))),
      ver: () =>
        (terms.version = lookUp(versions, words.take('the version').toUpperCase(), 'version')),
      body: () => (terms.body = literal('the body')),
      'body-lf': () => (terms.body = this.format(words.take('the format'))),
      hdr: () => {
        const name = token("a field's name").toLowerCase();
        const value = this.format(words.take('the value'));
        if (name === 'host') {
          terms.fields = terms.fields.filter(([other]) => other !== name);
          // HAProxy takes no SNI from the Host for a `connect` that is written out.
          const isWritten = this.hasWrittenConnect;
          (this.connection as ConnectTerms).authority = (run) =>
            isWritten && run.trial.settings.likeHaproxy ? '' : value(run);
        }
        terms.fields.push([name, value]);
      },
    });
    this.push('send', sendRequest(terms, this.http ?? {}));
  }

  private expect(words: Words): void {
    this.supplyConnect();
    if (this.http && this.last === 'connect') this.supply('send');
    const place = { number: this.number, comment: this.comment };
    const { title, ...step } = compileExpect(words, this, this.http, place);
    this.comment = place.comment;
    this.push('expect', step, title);
  }
}

export function compileScript(
  rules: readonly string[],
  site: Site,
  http: HttpProbe | null,
): Step[] {
  if (rules.length > MAX_RULES)
    throw new FieldError(['rules'], `there can be at most ${MAX_RULES}`);
  const compiler = new ScriptCompiler(site, http);
  rules.forEach((line, index) => within(['rules', index], () => compiler.add(line, index + 1)));
  return compiler.finish();
}
