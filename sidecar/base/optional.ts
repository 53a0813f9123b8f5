// Loads a library that may have been left out of the installation.
import { createRequire } from 'node:module';
import { isLoaded, loadPackage } from './load.js';

const require = createRequire(import.meta.url);

export function isInstalled(name: string): boolean {
  try {
    if (!isLoaded(name)) require.resolve(name);
    return true;
  } catch {
    return false;
  }
}

/** Throws an error that names the feature and the package, if it is not there. */
export function loadOptional<T>(name: string, feature: string): T {
  try {
    if (!isLoaded(name)) require.resolve(name);
  } catch (error) {
    throw new Error(
      `${feature} needs the optional package "${name}", which is not installed; run "npm install --include=optional"`,
      { cause: error },
    );
  }
  return loadPackage<T>(name);
}
