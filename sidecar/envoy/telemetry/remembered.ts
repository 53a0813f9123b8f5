// Shares the result of a compilation, since a mesh gives each of its listeners the same few logs and tracers.

const MAX_REMEMBERED = 64;

/** `make` must depend on nothing but its arguments, which are plain data. What it throws is not remembered. */
export function remembered<Args extends unknown[], Result>(
  make: (...args: Args) => Result,
): (...args: Args) => Result {
  const results = new Map<string, Result>();
  return (...args) => {
    const key = JSON.stringify(args);
    if (!results.has(key)) {
      if (results.size >= MAX_REMEMBERED) results.clear();
      results.set(key, make(...args));
    }
    return results.get(key) as Result;
  };
}
