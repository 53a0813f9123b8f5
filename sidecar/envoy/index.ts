// Envoy's dialect: bootstrap files, its resource types over xDS, its flags and its admin interface.
import { loadPart } from '../base/load.js';
import type { Dialect } from '../process/dialect.js';
import type { Relay } from '../workers/relay.js';
import type { WorkerCalls } from './admin/orders.js';
import { isEnvoyCommandLine } from './process/recognize.js';

const RESOURCES_KEY = /(^[ \t]*|")(static|dynamic)(_r|R)esources"?[ \t]*:/m;

const orders = () => loadPart(() => import('./admin/orders.js'));

const relay: Relay<WorkerCalls, object> = {
  lead: ({ engine }, serving) => orders().lead(engine, serving),
  follow: ({ engine }) => orders().follow(engine),
};

export const envoy: Dialect = {
  name: 'envoy',
  relay,
  commandLine: {
    recognizes: isEnvoyCommandLine,
    async run(...args) {
      const { runAsEnvoy } = await import('./process/command.js');
      await runAsEnvoy(...args);
    },
  },
  filters: {
    accessLog: () => loadPart(() => import('./telemetry/access-log.js')),
    localReplies: () => loadPart(() => import('./telemetry/local-replies.js')),
    requestTracing: () => loadPart(() => import('./telemetry/request-tracing.js')),
    istioHttpExchange: () => loadPart(() => import('./istio/exchange/http.js')),
    istioTcpExchange: () => loadPart(() => import('./istio/exchange/tcp.js')),
    istioStats: () => loadPart(() => import('./istio/stats/filter.js')),
  },
  compileFormat: (format) =>
    loadPart(() => import('./telemetry/format.js')).compileFormat(format, ''),
  format: {
    joinsFiles: false,
    recognizes: (_file, text) => RESOURCES_KEY.test(text),
    translate([{ file, text }], problems) {
      const { translateStatic } = loadPart(() => import('./config/static.js'));
      const notices: string[] = [];
      const resources = translateStatic(text, file, problems, notices);
      return { resources, notices };
    },
  },
};
