// Reads Prometheus' text format.

/** The samples of one name whose labels include `wanted`, each as `{ labels, value }`. */
export function samplesOf(text, name, wanted = {}) {
  const samples = text
    .split('\n')
    .filter((line) => line.startsWith(`${name}{`) || line.startsWith(`${name} `))
    .map((line) => {
      const pairs = [...line.matchAll(/(\w+)=("(?:[^"\\]|\\.)*")/g)];
      return {
        labels: Object.fromEntries(pairs.map(([, key, value]) => [key, JSON.parse(value)])),
        value: Number(line.slice(line.lastIndexOf(' '))),
      };
    });
  return samples.filter(({ labels }) =>
    Object.entries(wanted).every(([key, value]) => labels[key] === value),
  );
}

export function totalOf(text, name, wanted) {
  return samplesOf(text, name, wanted).reduce((sum, { value }) => sum + value, 0);
}
