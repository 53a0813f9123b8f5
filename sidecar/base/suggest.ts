// Finds the known word that a mistyped one was probably meant to be.

/** Two neighbours swapped count as the likeliest slip. */
function editDistance(a: string, b: string): number {
  let earlier: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const substitution = previous[j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1);
      row[j] = Math.min(substitution, previous[j] + 1, row[j - 1] + 1);
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      if (swapped) row[j] = Math.min(row[j], earlier[j - 2] + 0.9);
    }
    earlier = previous;
    previous = row;
  }
  return previous[b.length];
}

/** `; did you mean "x"?`, to append to an error, or nothing when no known word is near. */
export function didYouMean(word: string, known: Iterable<string>): string {
  const typed = word.toLowerCase().slice(0, 64);
  let best = '';
  let bestDistance = Math.max(2, Math.floor(typed.length / 3)) + 1;
  for (const candidate of known) {
    // The lengths alone rule out most, which counts in a file with thousands of faults.
    if (Math.abs(candidate.length - typed.length) >= bestDistance) continue;
    const distance = editDistance(typed, candidate.toLowerCase());
    if (distance < bestDistance) {
      best = candidate;
      bestDistance = distance;
    }
  }
  return best === '' ? '' : `; did you mean "${best}"?`;
}

/** The table's entry. Throws an error that names the nearest known word if there is none. */
export function lookUp<T>(table: Readonly<Record<string, T>>, word: string, noun: string): T {
  if (Object.hasOwn(table, word)) return table[word];
  throw new Error(
    `unknown or unsupported ${noun} "${word}"${didYouMean(word, Object.keys(table))}`,
  );
}
