// Draws the proxies' CPU for a request, as multiples of HAProxy's, in SVG.
const COLOURS = { 'Pillion (native)': '#1b6ec2', 'Pillion (node)': '#8ab8e6', Envoy: '#b8578f' };
const [WIDTH, LEFT, TOP, BAR, GAP] = [720, 110, 56, 13, 12];

const text = (x, y, words, anchor = 'start') =>
  `<text x="${x}" y="${y}" text-anchor="${anchor}">${words}</text>`;
const box = (x, y, width, height, fill) =>
  `<rect x="${x}" y="${y}" width="${width}" height="${height}" fill="${fill}"/>`;

/** `compared` has each benchmark's name, and its ratios by proxy. */
export function plot(compared) {
  const most = Math.max(...compared.flatMap(([, ratios]) => Object.values(ratios)));
  const scale = Math.floor((WIDTH - LEFT - 50) / most);
  const parts = [
    text(LEFT, 18, "CPU for a request, as a multiple of HAProxy's (the line). Less is better."),
  ];
  Object.entries(COLOURS).forEach(([proxy, colour], index) => {
    const x = LEFT + 150 * index;
    parts.push(box(x, 30, 11, 11, colour), text(x + 16, 40, proxy));
  });
  let y = TOP;
  for (const [name, ratios] of compared) {
    parts.push(text(LEFT - 8, y + 11, name, 'end'));
    for (const proxy of Object.keys(COLOURS).filter((one) => one in ratios)) {
      const width = Math.round(ratios[proxy] * scale);
      parts.push(box(LEFT, y, width, BAR - 1, COLOURS[proxy]));
      parts.push(text(LEFT + Math.max(width, scale) + 5, y + 11, ratios[proxy].toFixed(2)));
      y += BAR;
    }
    y += GAP;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y}" width="${WIDTH}" font-family="sans-serif" font-size="12">`,
    box(0, 0, WIDTH, y, 'white'),
    ...parts,
    box(LEFT + scale, TOP - 4, 1, y - TOP, 'black'),
    '</svg>\n',
  ].join('\n');
}
