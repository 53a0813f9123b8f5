// Scripts for protocols other than HTTP. Their descriptions are HAProxy's, which log parsers match on.
import { randomBytes } from 'node:crypto';
import type { MysqlProbe, PostgresProbe, SmtpProbe } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { connect, emptyAt, expect, send, WAIT, type Outcome, type Step } from './run.js';

const hex = (text: string): Buffer => Buffer.from(text.replaceAll(' ', ''), 'hex');

/** Up to the first NUL or end of line. */
function textAt(bytes: Buffer, start: number, end = bytes.length): string {
  return bytes.toString('latin1', start, end).split(/[\0\r\n]/)[0];
}

/** The parts, after their length in `width` big-endian bytes. */
function sized(width: number, ...parts: Buffer[]): Buffer {
  const all = Buffer.concat([Buffer.alloc(width), ...parts]);
  all.writeUIntBE(all.length - width, 0, width);
  return all;
}

function oneLine(field: string, text: string | undefined): string {
  if (text !== undefined && /^\P{Cc}{1,255}$/u.test(text)) return text;
  throw new FieldError([field], 'must be 1 to 255 characters, none of them a control character');
}

export function redisSteps(): Step[] {
  const pong = '+PONG\r\n';
  const judge = (bytes: Buffer): Outcome => {
    const start = bytes.toString('latin1', 0, pong.length);
    if (start === pong) return { status: 'L7OK', description: 'Redis server is ok' };
    return pong.startsWith(start) ? WAIT : { status: 'L7STS', description: textAt(bytes, 0) };
  };
  return [connect(), send(Buffer.from('*1\r\n$4\r\nPING\r\n')), expect(judge, { status: 'L7STS' })];
}

function judgeSmtp(bytes: Buffer): Outcome {
  const text = bytes.toString('latin1');
  if (!/^(\d{0,3}$|\d{3}[ \r\n-])/.test(text))
    return { status: 'L7RSP', description: textAt(bytes, 0) };
  const last = /^(\d{3})(?: ([^\r\n]*))?\r?\n/m.exec(text);
  if (last === null) return WAIT;
  const status = last[1].startsWith('2') ? 'L7OK' : 'L7STS';
  return { status, code: Number(last[1]), description: last[2] };
}

export function smtpSteps({ hello = 'HELO localhost' }: SmtpProbe): Step[] {
  return [
    connect(),
    expect(judgeSmtp, { status: 'L7RSP' }),
    send(Buffer.from(`${oneLine('hello', hello)}\r\n`)),
    expect(judgeSmtp, { status: 'L7RSP' }),
    send(Buffer.from('QUIT\r\n')),
  ];
}

/** Passes on this many packets, none of them an error. */
function judgeMysql(bytes: Buffer, packets: number): Outcome {
  for (let at = 0, seen = 0; seen < packets; seen++) {
    if (bytes.length < at + 5) return WAIT;
    const length = bytes.readUIntLE(at, 3);
    const refused = bytes[at + 4] === 0xff;
    if (length < (refused ? 3 : 1) || length > 4096 || (seen === 0 && !refused && bytes[4] > 10))
      return { status: 'L7RSP' };
    const end = at + 4 + length;
    if (bytes.length < end) return WAIT;
    if (refused) {
      const description = textAt(bytes, at + 7, end).replace(/^#\w{5}/, '');
      return { status: 'L7STS', code: bytes.readUInt16LE(at + 5), description };
    }
    at = end;
  }
  return { status: 'L7OK', description: textAt(bytes, 5) };
}

export function mysqlSteps({ user, oldProtocol, nativePassword }: MysqlProbe): Step[] {
  const packets = (count: number): Step =>
    expect((bytes) => judgeMysql(bytes, count), {
      status: 'L7RSP',
      description: emptyAt(count + 1),
    });
  if (user === undefined) return [connect(), packets(1)];
  const capabilities = nativePassword ? '00820800' : '00820000';
  // Capabilities and the largest packet; since 4.1 also a character set and 23 reserved bytes.
  const terms = oldProtocol
    ? hex('0080 000001')
    : hex(`${capabilities} 00800001 21 ${'00'.repeat(23)}`);
  const login = Buffer.concat([
    hex('000000 01'),
    terms,
    Buffer.from(`${oneLine('user', user)}\0\0`),
    Buffer.from(nativePassword ? 'mysql_native_password\0' : ''),
  ]);
  login.writeUIntLE(login.length - 4, 0, 3);
  const quit = hex('010000 00 01');
  return [connect(), send(Buffer.concat([login, quit])), packets(2)];
}

const NOT_POSTGRES = { status: 'L7STS', description: 'PostgreSQL unknown error' } as const;

function judgePostgres(bytes: Buffer): Outcome {
  const type = String.fromCharCode(bytes[0]);
  if (!'RE'.includes(type) || bytes[1] > 0) return NOT_POSTGRES;
  if (type === 'E')
    return bytes.includes(0, 6) ? { status: 'L7RSP', description: textAt(bytes, 6) } : WAIT;
  return bytes.length < 9 ? WAIT : { status: 'L7OK', description: 'PostgreSQL server is ok' };
}

export function postgresSteps({ user }: PostgresProbe): Step[] {
  const parameters = Buffer.from(`user\0${oneLine('user', user)}\0\0`);
  const startup = Buffer.concat([hex('00000000 0003 0000'), parameters]);
  startup.writeUInt32BE(startup.length);
  return [connect(), send(startup), expect(judgePostgres, NOT_POSTGRES)];
}

/** The tags up to a bind's result: the message, its id, the response, the code. */
const LDAP_TAGS = [0x30, 0x02, 0x61, 0x0a];
const LDAP_CODES = 'See RFC: http://tools.ietf.org/html/rfc4511#section-4.1.9';
const NOT_LDAP = { status: 'L7RSP', description: 'Not LDAPv3 protocol' } as const;

function judgeLdap(bytes: Buffer): Outcome {
  let at = 0;
  for (const tag of LDAP_TAGS) {
    if (at >= bytes.length) return WAIT;
    if (bytes[at] !== tag) return NOT_LDAP;
    const length = bytes[at + 1] ?? 0;
    at += 2 + (length > 127 ? length & 127 : tag === 0x02 ? length : 0);
  }
  if (at >= bytes.length) return WAIT;
  if (bytes[at] === 0) return { status: 'L7OK', description: 'Success' };
  return { status: 'L7STS', code: bytes[at], description: LDAP_CODES };
}

export function ldapSteps(): Step[] {
  // Message 1, a bind for version 3 with an empty name and an empty password.
  return [connect(), send(hex('300c 020101 6007 020103 0400 8000')), expect(judgeLdap, NOT_LDAP)];
}

function judgeTlsRecord(bytes: Buffer): Outcome {
  const isAlertOrHandshake = bytes[0] === 0x15 || bytes[0] === 0x16;
  if (!isAlertOrHandshake) return { status: 'L6RSP' };
  return bytes.length < 5 ? WAIT : { status: 'L6OK' };
}

export function tlsHelloSteps(): Step[] {
  const suites = sized(2, hex('c02b c02f c02c c030 009c 002f 00ff'));
  const groups = [hex('000a'), sized(2, sized(2, hex('001d 0017 0018')))];
  const signatures = [hex('000d'), sized(2, sized(2, hex('0403 0804 0401')))];
  const extensions = sized(2, ...groups, ...signatures);
  const hello = sized(3, hex('0303'), randomBytes(32), hex('00'), suites, hex('0100'), extensions);
  const record = Buffer.concat([hex('16 0301'), sized(2, hex('01'), hello)]);
  const answer = expect(judgeTlsRecord, { status: 'L6RSP', description: emptyAt(2) });
  return [connect(), send(record), { ...answer, late: 'L6TOUT' }];
}
