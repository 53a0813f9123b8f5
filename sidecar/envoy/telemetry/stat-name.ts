// How a cluster's `alt_stat_name` is kept among its labels, for logs and spans.
export const STAT_NAME_LABEL = 'envoy.stat_name';
