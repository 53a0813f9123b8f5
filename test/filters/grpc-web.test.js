// The base64 form of gRPC-Web's bodies, however it is split.
import test from 'ava';
import { decoding, Encoder } from '#sidecar/filters/grpc-web/text.js';

const MESSAGES = ['', 'a', 'ab', 'abc', 'x'.repeat(300)].map((text) => {
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(text.length, 1);
  return Buffer.concat([prefix, Buffer.from(text)]);
});
const BYTES = Buffer.concat(MESSAGES);
const TEXT = Buffer.from(MESSAGES.map((message) => message.toString('base64')).join(''));

/** What comes out of the sink that `make` gives, when it gets `input` in two pieces. */
function outputOf(make, input, split) {
  const pieces = [];
  const sink = make({
    data: (buffer, start, end) => pieces.push(Buffer.from(buffer.subarray(start, end))),
    end() {},
  });
  sink.data(input, 0, split);
  sink.data(input, split, input.length);
  sink.end(null);
  return Buffer.concat(pieces).toString('hex');
}

test('each message is padded by itself, at every split', (t) => {
  for (let split = 0; split <= BYTES.length; split++)
    t.is(
      outputOf((next) => new Encoder(next), BYTES, split),
      TEXT.toString('hex'),
    );
});

test('padded pieces are decoded, at every split', (t) => {
  for (let split = 0; split <= TEXT.length; split++)
    t.is(
      outputOf((next) => decoding(next, t.fail), TEXT, split),
      BYTES.toString('hex'),
    );
});

test('what is not base64 is a fault', (t) => {
  for (const text of ['AA!A', 'AAAAA', 'A===', '=AAA', 'AA=A']) {
    let faults = 0;
    outputOf((next) => decoding(next, () => faults++), Buffer.from(text), 0);
    t.true(faults > 0, text);
  }
});
