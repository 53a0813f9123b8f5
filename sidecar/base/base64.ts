// Decodes base64 strictly, where Node's own decoder passes over what it does not know.

/** The padding may be left out. Gives no bytes for anything else. */
export function decodeBase64(text: string): Buffer {
  const bare = text.replace(/==?$/, '');
  const bytes = Buffer.from(bare, 'base64');
  return bytes.toString('base64').replace(/=+$/, '') === bare ? bytes : Buffer.alloc(0);
}
