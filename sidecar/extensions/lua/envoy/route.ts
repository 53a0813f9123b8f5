// A script's `envoy_on_route`, as a fetch that gives the name of a cluster.
import { messageOf } from '../../../base/diagnostics.js';
import type { Stream } from '../../../stream/stream.js';
import type { LuaKeyword } from '../keywords/table.js';
import type { Script } from '../script.js';
import { handle, type Ref } from '../vm/values.js';
import { envoyClass, textOf } from './class.js';
import { valuesOf } from './headers.js';
import { Run } from './run.js';

const HEADERS = envoyClass('RouteHeaders', {
  get(run, args) {
    const values = valuesOf(run, args);
    return values.length === 0 ? undefined : values.join(',');
  },
});

const ROUTE_HANDLE = envoyClass(
  'RouteHandle',
  { headers: (run) => handle(HEADERS, run) },
  'getCluster',
);

/** `fallback` is given if the script fails. */
export function clusterFetchOf(script: Script, callee: Ref, fallback: string): LuaKeyword {
  return {
    sample(context) {
      const { job } = new Run(
        script,
        callee,
        context as Stream,
        'request',
        undefined,
        ROUTE_HANDLE,
      );
      try {
        job.run();
        return textOf(job.result);
      } catch (error) {
        script.report(messageOf(error));
        return fallback;
      }
    },
  };
}
