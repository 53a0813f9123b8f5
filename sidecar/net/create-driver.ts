// Chooses a socket driver, and loads only that one.
import type { Clock } from '../base/clock.js';
import { messageOf, type Diagnostics } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import type { Driver, DriverName } from './driver.js';

/** With no `name`, the native driver where it loads, and the portable one elsewhere. */
export function createDriver(
  name: DriverName | undefined,
  clock: Clock,
  diagnostics: Diagnostics,
): Driver {
  if (name !== 'node') {
    try {
      const { NativeDriver } = loadPart(() => import('./native/driver.js'));
      return new NativeDriver(clock, diagnostics);
    } catch (error) {
      const problem = `the native socket driver is not available (${messageOf(error)})`;
      if (name === 'native') throw new Error(problem, { cause: error });
      diagnostics.info('net', `${problem}; running on node:net, which costs more CPU`);
    }
  }
  const { NodeDriver } = loadPart(() => import('./node/driver.js'));
  return new NodeDriver(clock, diagnostics);
}
