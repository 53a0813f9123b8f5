export default {
  files: ['test/install/*.test.js'],
  workerThreads: false,
  concurrency: 1,
  timeout: '10m',
};
