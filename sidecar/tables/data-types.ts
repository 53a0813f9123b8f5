// What an entry can hold.

/** A tag is set, a count only grows, a gauge rises and falls, and a rate counts over a period. */
export type Nature = 'tag' | 'count' | 'gauge' | 'rate';

/** In the order of their numbers in the peers protocol. */
const NATURES = {
  server_id: 'tag',
  gpt0: 'tag',
  gpc0: 'count',
  gpc0_rate: 'rate',
  conn_cnt: 'count',
  conn_rate: 'rate',
  conn_cur: 'gauge',
  sess_cnt: 'count',
  sess_rate: 'rate',
  http_req_cnt: 'count',
  http_req_rate: 'rate',
  http_err_cnt: 'count',
  http_err_rate: 'rate',
  bytes_in_cnt: 'count',
  bytes_in_rate: 'rate',
  bytes_out_cnt: 'count',
  bytes_out_rate: 'rate',
  gpc1: 'count',
  gpc1_rate: 'rate',
  server_key: 'tag',
  http_fail_cnt: 'count',
  http_fail_rate: 'rate',
  gpt: 'tag',
  gpc: 'count',
  gpc_rate: 'rate',
  glitch_cnt: 'count',
  glitch_rate: 'rate',
} as const;

export type DataName = keyof typeof NATURES;

export interface DataType {
  readonly id: number;
  readonly name: DataName;
  readonly nature: Nature;
  readonly isArray: boolean;
}

/** By id. */
export const DATA_TYPES: readonly DataType[] = Object.entries(NATURES).map(
  ([name, nature], id) => ({
    id,
    name: name as DataName,
    nature,
    isArray: ['gpt', 'gpc', 'gpc_rate'].includes(name),
  }),
);

export const DATA = Object.fromEntries(DATA_TYPES.map((type) => [type.name, type])) as Record<
  DataName,
  DataType
>;
