// Statistics and tables for the benchmarks' output.

export function quantile(values, share) {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))];
}

/** Prints a Markdown table. A cell that is missing shows as a dash. */
export function printTable(titles, rows) {
  const cells = [titles, ...rows].map((row) =>
    titles.map((_, column) => String(row[column] ?? '-')),
  );
  const widths = titles.map((_, column) => Math.max(...cells.map((row) => row[column].length)));
  const line = (row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  const rule = widths.map((width) => '-'.repeat(width));
  console.log([cells[0], rule, ...cells.slice(1)].map(line).join('\n'), '\n');
}
