export default {
  files: ['test/install/*.test.js', 'test/extensions/*/*.install.js'],
  workerThreads: false,
  concurrency: 1,
  timeout: '10m',
};
