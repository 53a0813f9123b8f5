// Latin-1 text to and from bytes, by Buffer's own methods behind toString() and write().
// Calling them directly skips the checks of arguments and the choice of an encoding.

interface Latin1Buffer extends Buffer {
  latin1Slice(start: number, end: number): string;
  latin1Write(text: string, offset: number, length: number): number;
}

export function readLatin1(buffer: Buffer, start: number, end: number): string {
  return (buffer as Latin1Buffer).latin1Slice(start, end);
}

export function writeLatin1(buffer: Buffer, offset: number, text: string): void {
  (buffer as Latin1Buffer).latin1Write(text, offset, text.length);
}

/** Text from configuration as its UTF-8 bytes, one character each: the form that messages use. */
export function toByteString(text: string): string {
  return Buffer.from(text, 'utf8').toString('latin1');
}
