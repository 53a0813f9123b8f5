// Finds the blocks of a PEM text.

/** `label` is a regular expression. Each block ends in a newline. */
export function pemBlocks(pem: string | undefined, label: string): string[] {
  return (
    pem
      ?.match(RegExp(`-----BEGIN ${label}-----[^]*?-----END ${label}-----`, 'g'))
      ?.map((block) => `${block.replaceAll('\r', '')}\n`) ?? []
  );
}
