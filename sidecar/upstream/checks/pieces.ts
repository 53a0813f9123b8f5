// Probes that send given bytes, and look for given pieces in the answer.
import type { TcpProbe } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { connect, expect, send, WAIT, type Step } from './run.js';

export function bytesOfHex(field: FieldPath, hex: string): Buffer {
  const bytes = Buffer.from(hex, 'hex');
  if (2 * bytes.length !== hex.length)
    throw new FieldError(field, 'must be pairs of hexadecimal digits');
  return bytes;
}

/** Gives a test of whether they are all there, in their order. */
export function compilePieces(expectHex: readonly string[] = []): (bytes: Buffer) => boolean {
  const pieces = expectHex.map((hex, index) => bytesOfHex(['expectHex', index], hex));
  return (bytes) => {
    let from = 0;
    for (const piece of pieces) {
      const at = bytes.indexOf(piece, from);
      if (at < 0) return false;
      from = at + piece.length;
    }
    return true;
  };
}

export function tcpSteps({ sendHex, expectHex }: TcpProbe): Step[] {
  const steps = [connect()];
  if (sendHex) steps.push(send(bytesOfHex(['sendHex'], sendHex)));
  if (expectHex === undefined) return steps;
  const hasPieces = compilePieces(expectHex);
  return [...steps, expect((bytes) => (hasPieces(bytes) ? { status: 'L7OK' } : WAIT))];
}
