// Draws a series as plots, and as tiles with a figure above a plot.
/** @import { Point, Series } from './series.js' */
/** @import { Child } from './dom.js' */
import { element, tag } from './dom.js';
import { count, duration, percent } from './format.js';

const WIDTH = 100;
const HEIGHT = 40;

/** @type {(series: Series, fields: (keyof Point)[]) => number} */
const peak = ({ points }, fields) =>
  Math.max(0, ...points.flatMap((point) => fields.map((field) => point[field] ?? 0)));

/** @type {(series: Series, fields: (keyof Point)[]) => Element} */
export function plot(series, fields) {
  const { points } = series;
  const top = peak(series, fields) * 1.1 || 1;
  const paths = (points.length < 2 ? [] : fields).flatMap((field) => {
    const corners = points.map((point, index) => {
      const x = (index * WIDTH) / (points.length - 1);
      const y = (HEIGHT - 1) * (1 - (point[field] ?? 0) / top);
      return `${x.toFixed(2)},${y.toFixed(2)}`;
    });
    const line = `M${corners.join('L')}`;
    return [
      element(`path.area.${field}`, { d: `${line}V${HEIGHT}H0Z` }),
      element(`path.line.${field}`, { d: line }),
    ];
  });
  const box = {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: 'none',
    'aria-hidden': true,
  };
  return element('svg.plot', box, ...paths);
}

/** @type {(fraction: number, tone?: string) => Element} */
export const meter = (fraction, tone = '') =>
  tag(`svg.meter.${tone}`, element('rect', { width: `${fraction * 100}%`, height: '100%' }));

/** @type {(title: string, note: string, figures: Child[], body: Child) => Element} */
export const tile = (title, note, figures, body) =>
  tag('div.tile', tag('h3', title, tag('span', note)), tag('p.figure', ...figures), body);

/** @type {(series: Series, active: number) => Element[]} */
export function trafficTiles(series, active) {
  const { rate, errors, p50, p99 } = series.latest;
  return [
    tile(
      'Streams',
      `peak ${count(peak(series, ['rate']))}/s`,
      [count(rate), tag('small', `a second, ${count(active)} in flight`)],
      plot(series, ['rate']),
    ),
    tile(
      'Latency',
      `peak ${duration(peak(series, ['p99']))}`,
      [
        tag('span', duration(p50), tag('small.p50', 'p50')),
        ' ',
        tag('span', duration(p99), tag('small.p99', 'p99')),
      ],
      plot(series, ['p99', 'p50']),
    ),
    tile(
      '5xx responses',
      `peak ${percent(peak(series, ['errors']))}`,
      [percent(errors)],
      plot(series, ['errors']),
    ),
  ];
}
