// QPACK's static table (RFC 9204, appendix A).
import { Field, interned, kindOfName } from '../h2/fields.js';

/** A line has a name and the values of its consecutive entries, or several names with no value. */
const TABLE = `:authority
  :path=/
  age=0
  content-disposition
  content-length=0
  cookie date etag if-modified-since if-none-match last-modified link location referer set-cookie
  :method=CONNECT|DELETE|GET|HEAD|OPTIONS|POST|PUT
  :scheme=http|https
  :status=103|200|304|404|503
  accept=*/*|application/dns-message
  accept-encoding=gzip, deflate, br
  accept-ranges=bytes
  access-control-allow-headers=cache-control|content-type
  access-control-allow-origin=*
  cache-control=max-age=0|max-age=2592000|max-age=604800|no-cache|no-store|public, max-age=31536000
  content-encoding=br|gzip
  content-type=application/dns-message|application/javascript|application/json
  content-type=application/x-www-form-urlencoded|image/gif|image/jpeg|image/png|text/css
  content-type=text/html; charset=utf-8|text/plain|text/plain;charset=utf-8
  range=bytes=0-
  strict-transport-security=max-age=31536000|max-age=31536000; includesubdomains
  strict-transport-security=max-age=31536000; includesubdomains; preload
  vary=accept-encoding|origin
  x-content-type-options=nosniff
  x-xss-protection=1; mode=block
  :status=100|204|206|302|400|403|421|425|500
  accept-language
  access-control-allow-credentials=FALSE|TRUE
  access-control-allow-headers=*
  access-control-allow-methods=get|get, post, options|options
  access-control-expose-headers=content-length
  access-control-request-headers=content-type
  access-control-request-method=get|post
  alt-svc=clear
  authorization
  content-security-policy=script-src 'none'; object-src 'none'; base-uri 'none'
  early-data=1
  expect-ct forwarded if-range origin
  purpose=prefetch
  server
  timing-allow-origin=*
  upgrade-insecure-requests=1
  user-agent x-forwarded-for
  x-frame-options=deny|sameorigin`;

function entry(name: string, value: string): Field {
  return new Field(interned(name), interned(value), kindOfName(name), false);
}

/** The first has the index 0. */
export const STATIC_FIELDS: readonly Field[] = TABLE.split(/\n +/).flatMap((line) => {
  const equals = line.indexOf('=');
  if (equals < 0) return line.split(' ').map((name) => entry(name, ''));
  const values = line.slice(equals + 1).split('|');
  return values.map((value) => entry(line.slice(0, equals), value));
});
