"""Linear and integer programs by HiGHS, with every answer checked."""
