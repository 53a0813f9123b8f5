export default {
  files: ['test/**/*.test.js', '!test/interop/**', '!test/install/**', '!test/limits/slow/**'],
  require: ['./dist/sidecar/cli/parts.js'],
  // Tests load the addon and send signals, which worker threads do not allow.
  workerThreads: false,
  timeout: '90s',
};
