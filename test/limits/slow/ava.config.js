export default { files: ['test/limits/slow/*.test.js'], workerThreads: false, timeout: '10m' };
