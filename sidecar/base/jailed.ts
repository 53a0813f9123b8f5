// Whether the process has changed its root, after which a path no longer names the file that it did.

let jailed = false;

export function noteJailed(): void {
  jailed = true;
}

/** Whatever watches a file must ask this. */
export function isJailed(): boolean {
  return jailed;
}
